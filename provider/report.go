package provider

import (
	"maps"
	"time"

	"github.com/ipfs/go-libdht/kad/key/bitstr"
	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/schedule"
)

// Report describes one destination.
type Report struct {
	Name      string
	Mandatory bool
	// Stats are the figures of `ipfs provide stat`, but for
	// Workers.MaxProvideConnsPerWorker, which is the target's affair.
	Stats stats.Stats
	// Problem is why it is not delivering now, or empty.
	Problem string
	// Upkeep is what keeps failing between deliveries, or empty.
	Upkeep string
	// Behind is set when records will expire before they are sent again, and
	// names what would mend that.
	Behind string
	// OldestRegionAge is the longest time since a region with keys was swept.
	OldestRegionAge time.Duration
	// Failures counts by cause: "batch", and a Network's own causes.
	Failures map[string]int64
	// SweepRegion is the region whose slot comes next.
	SweepRegion int
	Regions     []RegionReport
}

// RegionReport describes one region of a destination.
type RegionReport struct {
	Keys, Queued int64
	// LastSwept is zero if it never was; Next is zero without a schedule.
	LastSwept, Next time.Time
	Holders         int
	Active          bool
}

// Health describes what all destinations share.
type Health struct {
	// StoreError and WalkError are empty when all is well.
	StoreError, WalkError string
	Walking               bool
	// LastWalk is when the last complete walk of this run ended.
	LastWalk   time.Time
	IndexBytes int64
}

// Health does no I/O.
func (p *Provider) Health() Health {
	summary := p.store.Summary()
	w := p.walker
	w.mu.Lock()
	defer w.mu.Unlock()
	return Health{describe(summary.Failure), describe(w.failure), w.walking, w.completed, summary.Bytes}
}

func describe(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// Reports returns a report for each destination that is not hidden. It does no I/O.
func (p *Provider) Reports() (reports []Report) {
	for _, d := range p.drivers {
		if !d.Hidden {
			reports = append(reports, d.report())
		}
	}
	return reports
}

func (d *driver) report() Report {
	ledger, survey := d.ledger(), d.survey()
	report := Report{Name: d.Name, Mandatory: d.mandatory(), Failures: map[string]int64{}}
	maps.Copy(report.Failures, survey.Failures)
	if d.Upkeep != nil {
		report.Upkeep = describe(guard(d.Upkeep))
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	report.Problem = describe(d.link.problem())
	report.Failures["batch"] = d.meter.errors
	s := &report.Stats
	s.Closed = d.p.ctx.Err() != nil
	s.Connectivity.Status, s.Connectivity.Since = d.link.status(ledger.now, d.p.config.OfflineDelay)
	s.Timing.Uptime = time.Since(d.p.began)
	if cycle := ledger.cycle; cycle.Interval > 0 {
		s.Timing.ReprovidesInterval, s.Timing.MaxReprovideDelay = cycle.Interval, cycle.Margin()
		s.Timing.CurrentTimeOffset = cycle.Offset(ledger.now)
		s.Timing.CycleStart = ledger.now.Add(-s.Timing.CurrentTimeOffset)
		report.SweepRegion = cycle.NextRegion(ledger.now)
	}
	d.reportRegions(&report, ledger)
	d.reportWorkers(s)
	d.reportPast(s, ledger.cycle, survey)
	report.Behind = d.behind(&report, ledger, survey)
	return report
}

func (d *driver) reportRegions(report *Report, l ledger) {
	s := &report.Stats
	report.Regions = make([]RegionReport, Regions)
	for i := range l.Regions {
		r, out := &l.Regions[i], &report.Regions[i]
		sweeping := d.slots[schedule.Sweep][i].running
		*out = RegionReport{
			Keys: r.Kept, Queued: r.Queued, LastSwept: r.SweptAt, Holders: r.Holders,
			Active: sweeping || d.slots[schedule.Queue][i].running,
		}
		if r.Queued > 0 {
			s.Queues.PendingKeyProvides += r.Queued
			s.Queues.PendingRegionProvides++
		}
		if r.Kept == 0 || d.p.config.Interval == 0 {
			continue
		}
		s.Schedule.Keys += r.Kept
		s.Schedule.Regions++
		s.Schedule.AvgPrefixLength = keyspace.RegionBits
		if l.cycle.Interval == 0 {
			continue
		}
		out.Next = sweepDue(l.cycle, i, r.SweptAt, l.now)
		if out.Next.After(l.now) && (s.Schedule.NextReprovideAt.IsZero() || out.Next.Before(s.Schedule.NextReprovideAt)) {
			s.Schedule.NextReprovideAt, s.Schedule.NextReprovidePrefix = out.Next, bitstr.Key(keyspace.Region(i).String())
		}
		if !r.Sweepable() {
			continue
		}
		if !sweeping && (out.Next.Before(l.now) || d.slots[schedule.Sweep][i].forced) {
			s.Queues.PendingRegionReprovides++
		}
		report.OldestRegionAge = max(report.OldestRegionAge, l.now.Sub(later(r.SweptAt, l.Start)))
	}
}

func (d *driver) reportWorkers(s *stats.Stats) {
	workers := d.workers()
	s.Workers = stats.Workers{
		Max: workers.Max, DedicatedPeriodic: workers.DedicatedPeriodic, DedicatedBurst: workers.DedicatedBurst,
		Active: workers.Periodic + workers.Burst, ActivePeriodic: workers.Periodic, ActiveBurst: workers.Burst,
	}
	if workers.Max == 0 { // no limit: a job of each kind in every region
		s.Workers.Max = max(2*Regions, workers.DedicatedPeriodic+workers.DedicatedBurst)
	}
	if d.plan.PeriodicWaits {
		s.Workers.QueuedPeriodic = 1
	}
	if d.plan.BurstWaits {
		s.Workers.QueuedBurst = 1
	}
	ongoing := &s.Operations.Ongoing
	for j := range d.jobs {
		if j.Kind == schedule.Sweep {
			ongoing.RegionReprovides += len(j.Regions)
			ongoing.KeyReprovides += int(j.Keys)
		} else {
			ongoing.RegionProvides += len(j.Regions)
			ongoing.KeyProvides += int(j.Keys)
		}
	}
}

func (d *driver) reportPast(s *stats.Stats, cycle schedule.Cycle, survey Survey) {
	m := &d.meter
	fresh, again := m.recent(schedule.Queue), m.recent(schedule.Sweep)
	swept, regions := m.lastCycle(cycle.Interval + cycle.Margin())
	s.Operations.Past = stats.PastOperations{
		RecordsProvided: m.records, KeysProvided: m.keys, KeysFailed: m.errors,
		KeysProvidedPerMinute: fresh.keysPerMinute(), KeysReprovidedPerMinute: again.keysPerMinute(),
		RegionReprovidedLastCycle: regions,
	}
	if regions > 0 {
		s.Operations.Past.RegionReprovideDuration = swept.took / time.Duration(regions)
		s.Operations.Past.AvgKeysPerReprovide = float64(swept.keys) / float64(regions)
	}
	s.Network = stats.Network{
		Peers: survey.Swept, Reachable: survey.Reachable, AvgRegionSize: survey.RegionSize,
		ReplicationFactor: survey.Replication, CompleteKeyspaceCoverage: regions == Regions || survey.Complete,
	}
	if all := fresh.plus(again); all.keys > 0 {
		s.Network.AvgHolders = float64(all.records) / float64(all.keys)
	}
}
