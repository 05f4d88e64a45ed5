package scheduler

import (
	"time"

	"github.com/ipfs/go-libdht/kad/key/bitstr"
	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// Report has the figures of the provider's Report that follow from the schedule.
type Report struct {
	Stats           stats.Stats
	Problem, Behind string
	OldestRegionAge time.Duration
	SweepRegion     int
	Regions         [keyspace.Regions]RegionReport
}

// RegionReport is as the provider's.
type RegionReport struct {
	Keys, Queued    int64
	LastSwept, Next time.Time
	Holders         int
	Active          bool
}

// Report describes the destination.
func (s *Scheduler) Report(now time.Time) *Report {
	a := s.ages(now)
	report := &Report{Problem: s.Problem(), Behind: s.behind(now, a), OldestRegionAge: now.Sub(a.oldest)}
	out := &report.Stats
	out.Connectivity.Status, out.Connectivity.Since = s.connectivity.status(now, s.config.OfflineDelay)
	out.Timing.Uptime = now.Sub(s.began)
	if cycle := s.cycle(); cycle.Interval > 0 {
		out.Timing.ReprovidesInterval, out.Timing.MaxReprovideDelay = cycle.Interval, cycle.Margin()
		out.Timing.CurrentTimeOffset = cycle.Offset(now)
		out.Timing.CycleStart = now.Add(-out.Timing.CurrentTimeOffset)
		report.SweepRegion = cycle.NextRegion(now)
	}
	for i := range report.Regions {
		report.Regions[i] = s.reportRegion(now, i, out)
	}
	s.reportWorkers(out)
	s.reportRates(now, out)
	return report
}

func (s *Scheduler) reportRegion(now time.Time, region int, out *stats.Stats) RegionReport {
	r, count := &s.progress.Regions[region], s.count(region)
	sweeping := s.work[Sweep][region].job != nil
	report := RegionReport{Keys: count.Kept, Queued: count.Queued, Holders: r.Holders, Active: sweeping || s.work[Queue][region].job != nil}
	switch r.Adopted {
	case 0:
		report.LastSwept = later(r.Oldest, r.SweptAt)
	case progress.Owed:
		report.Queued += count.Adopted
	default:
	}
	if report.Queued > 0 {
		out.Queues.PendingKeyProvides += report.Queued
		out.Queues.PendingRegionProvides++
	}
	if due := s.sweepDue(now, region); !sweeping && !due.IsZero() && (!due.After(now) || s.stale(region)) {
		out.Queues.PendingRegionReprovides++
	}
	if count.Kept == 0 || s.config.Interval == 0 {
		report.Keys = 0
		return report
	}
	schedule := &out.Schedule
	schedule.Keys, schedule.Regions, schedule.AvgPrefixLength = schedule.Keys+count.Kept, schedule.Regions+1, keyspace.RegionBits
	report.Next = s.slotDue(region)
	if report.Next.After(now) && (schedule.NextReprovideAt.IsZero() || report.Next.Before(schedule.NextReprovideAt)) {
		schedule.NextReprovideAt, schedule.NextReprovidePrefix = report.Next, bitstr.Key(keyspace.Region(region).String())
	}
	return report
}

func (s *Scheduler) reportWorkers(out *stats.Stats) {
	limits, busy := s.config.Workers, s.busy()
	out.Workers = stats.Workers{
		Max: limits.Max, DedicatedPeriodic: limits.Periodic, DedicatedBurst: limits.Burst,
		Active: busy[periodic] + busy[burst], ActivePeriodic: busy[periodic], ActiveBurst: busy[burst],
	}
	if limits.Max == 0 { // no limit: a job of each kind in every region
		out.Workers.Max = max(rows*keyspace.Regions, limits.Periodic+limits.Burst)
	}
	if s.waiting[periodic] {
		out.Workers.QueuedPeriodic = 1
	}
	if s.waiting[burst] {
		out.Workers.QueuedBurst = 1
	}
	ongoing := &out.Operations.Ongoing
	for _, j := range s.jobs {
		if j.Kind == Sweep {
			ongoing.RegionReprovides += len(j.Regions)
			ongoing.KeyReprovides += int(j.Size)
		} else if j.Kind != Priority {
			ongoing.RegionProvides += len(j.Regions)
			ongoing.KeyProvides += int(j.Size)
		}
	}
}

func (s *Scheduler) reportRates(now time.Time, out *stats.Stats) {
	r, cycle := &s.rates, s.cycle()
	fresh, again := r.recent(burst), r.recent(periodic)
	swept, regions := r.lastCycle(now.Add(-cycle.Interval - cycle.Margin()))
	out.Operations.Past = stats.PastOperations{
		RecordsProvided: r.records, KeysProvided: r.keys, KeysFailed: r.failures,
		KeysProvidedPerMinute: fresh.keysPerMinute(), KeysReprovidedPerMinute: again.keysPerMinute(),
		RegionReprovidedLastCycle: regions,
	}
	if regions > 0 {
		out.Operations.Past.RegionReprovideDuration = swept.took / time.Duration(regions)
		out.Operations.Past.AvgKeysPerReprovide = float64(swept.keys) / float64(regions)
	}
	out.Network.CompleteKeyspaceCoverage = regions == keyspace.Regions
	if all := fresh.plus(again); all.keys > 0 {
		out.Network.AvgHolders = float64(all.records) / float64(all.keys)
	}
}
