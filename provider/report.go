package provider

import (
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"

	"herald/provider/internal/runner"
	"herald/provider/internal/scheduler"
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
	// Limit says which limit on connections has slowed delivery lately, or is empty.
	Limit string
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
	// LastSwept is when all its keys last went out, or zero. Next is zero without a schedule.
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
	summary, walk := p.index.Summary(), p.walker.Status()
	health := Health{StoreError: describe(summary.Failure), Walking: walk.Walking, LastWalk: p.wallTime(walk.Completed), IndexBytes: summary.Bytes}
	if !walk.Whole {
		health.WalkError = describe(walk.Failure)
	}
	if walk.Stalled > 0 {
		health.WalkError = fmt.Sprintf("the walk has yielded no key for %s", walk.Stalled.Round(time.Second))
	}
	return health
}

// SetAside is a key, pin or other source that failed, and is tried again
// without holding up any other.
type SetAside struct {
	// Destination is empty for a source.
	Destination string
	// Subject names the source, or the first of Count keys with this cause.
	Subject, Cause, Mend string
	Count                int
	Next                 time.Time
}

// SetAside does no I/O.
func (p *Provider) SetAside() (all []SetAside) {
	walk := p.walker.Status()
	if failure, ok := errors.AsType[*WalkError](walk.Failure); ok {
		for _, problem := range failure.Problems {
			all = append(all, SetAside{Subject: problem.Source, Cause: problem.Cause, Mend: problem.Mend, Count: 1, Next: walk.Next})
		}
	}
	for _, d := range visible(p.destinations) {
		for _, refusal := range d.refusals() {
			all = append(all, SetAside{
				Destination: d.Name, Subject: nameKeys(refusal.Keys[:1]), Cause: refusal.Cause, Count: len(refusal.Keys), Next: p.wallTime(refusal.Next),
				Mend: "remove the content, or mend the cause; 'ipfs provide wait' tries again at once",
			})
		}
	}
	return all
}

func (d *destination) refusals() (refusals []scheduler.Refusal) {
	d.Ask(func(now time.Time, core *scheduler.Scheduler) { refusals = core.Refusals(now) })
	return refusals
}

// Reports returns a report for each destination that is not hidden. It does no I/O.
func (p *Provider) Reports() (reports []Report) {
	for _, d := range visible(p.destinations) {
		reports = append(reports, d.report())
	}
	return reports
}

func (d *destination) report() Report {
	var from *scheduler.Report
	d.Ask(func(now time.Time, core *scheduler.Scheduler) { from = core.Report(now) })
	survey := d.survey()
	report := Report{
		Name: d.Name, Mandatory: d.mandatory(), Stats: from.Stats, Problem: from.Problem, Behind: from.Behind, Limit: survey.Limit,
		OldestRegionAge: from.OldestRegionAge, SweepRegion: from.SweepRegion,
		Failures: map[string]int64{"batch": from.Stats.Operations.Past.KeysFailed}, Regions: make([]RegionReport, Regions),
	}
	maps.Copy(report.Failures, survey.Failures)
	if d.Upkeep != nil {
		report.Upkeep = describe(runner.Guard(d.Upkeep))
	}
	s := &report.Stats
	s.Closed = d.p.tasks.Ctx.Err() != nil
	s.Network.Peers, s.Network.Reachable, s.Network.AvgRegionSize = survey.Swept, survey.Reachable, survey.RegionSize
	s.Network.ReplicationFactor = survey.Replication
	s.Network.CompleteKeyspaceCoverage = s.Network.CompleteKeyspaceCoverage || survey.Complete
	for _, t := range []*time.Time{&s.Connectivity.Since, &s.Timing.CycleStart, &s.Schedule.NextReprovideAt} {
		*t = d.p.wallTime(*t)
	}
	for i, region := range &from.Regions {
		region.LastSwept, region.Next = d.p.wallTime(region.LastSwept), d.p.wallTime(region.Next)
		report.Regions[i] = RegionReport(region)
	}
	return report
}
