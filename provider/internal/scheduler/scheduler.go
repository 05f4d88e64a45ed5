// Package scheduler makes the provider's decisions: what is due, which work gets
// a worker, when to try again, and where each key stands. It has no clock,
// goroutine, lock or I/O. Events come in as method calls that carry the time,
// and Next returns the actions that follow from them.
//
// A Scheduler serves one destination. Walks plans the walks that all share.
package scheduler

import (
	"fmt"
	"maps"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// DefaultLifetime is how long the Amino DHT keeps a record, and what is assumed
// of a destination that does not say.
const DefaultLifetime = 48 * time.Hour

// Config describes a destination.
type Config struct {
	// Interval is the time between announcements of a key, or 0 for only one.
	Interval     time.Duration
	OfflineDelay time.Duration
	Workers      Workers
	// A Network spreads records over many servers. A Mirror copies the whole
	// set, at most once in SyncInterval. Any other destination is one server.
	Network, Mirror bool
	SyncInterval    time.Duration
	Hidden          bool
}

// Observation is what can be seen, at any time, of the destination and the index.
type Observation struct {
	// Unready is why nothing can be delivered, or empty.
	Unready   string
	Mandatory bool
	// Addrs is what records would carry now, or empty if that is not known.
	Addrs progress.Addrs
	// Loss is when the destination was last found to lack what it had confirmed.
	Loss time.Time

	// These are as in a network's survey.
	Usable, Replication int
	Lifetime, Gather    time.Duration
	Bottleneck          string
	Resend              map[int]time.Time

	Walk   WalkState
	Counts progress.Counts
}

// Actions are what the caller has to do now.
type Actions struct {
	// Start has the jobs to run. Each must be reported as Finished.
	Start []*Job
	// Wake is when to call Next again, unless something happens before.
	Wake time.Time
	Logs []Log
}

// Log is a message for the operator.
type Log struct {
	Error bool
	Text  string
}

// Scheduler is the state of one destination.
type Scheduler struct {
	config   Config
	progress *progress.Destination
	unsaved  progress.Update
	seen     Observation
	began    time.Time

	connectivity connectivity
	addresses    addresses
	intake       intake
	priority     priorityQueue
	mirror       mirror
	rates        rates
	lateness     lateness

	jobs  []*Job
	work  [rows][keyspace.Regions]work
	notes [keyspace.Regions]regionNotes
	// started counts the jobs, and lastClass is that of the latest.
	started   uint64
	lastClass class
	waiting   [classes]bool
	clears    int
	logs      []Log
	// removed is set if keys have left the index since the last Prune job began.
	removed bool
}

// regionNotes are what need not outlast a restart.
type regionNotes struct {
	// inherited is set if the queue had keys at the start, which a Hold keeps back.
	inherited bool
	// queuedSince is when the oldest queued key came.
	queuedSince time.Time
	// holdersSince is the fewest of the deliveries since the last sweep began.
	holdersSince int
	// futile counts the sweeps that have left the region outgrown.
	futile int
	// overflowed is set while it has more refused keys than can be named.
	overflowed bool
	// refusedAfter is the number of jobs that had started at the last refusal.
	refusedAfter uint64
}

// New takes over a destination's stored progress, which is zero for a new one.
// Observe must come before any other event.
func New(now time.Time, config Config, stored *progress.Destination) *Scheduler {
	s := &Scheduler{config: config, progress: stored, began: now, lastClass: periodic}
	s.connectivity.since, s.lateness.checked = now, now
	if stored.Start.IsZero() {
		s.editCycle().Start, stored.Detailed = now, true
	}
	if config.Hidden && !stored.Hidden {
		s.editCycle().Hidden = true
	}
	return s
}

// Observe is the event of looking at the destination and the index. It reports
// whether anything has changed that may call for Next.
func (s *Scheduler) Observe(now time.Time, seen *Observation) (changed bool) {
	before := &s.seen
	changed = seen.Unready != before.Unready || seen.Usable != before.Usable || seen.Walk != before.Walk ||
		seen.Counts.Seq != before.Counts.Seq || !maps.Equal(seen.Resend, before.Resend)
	s.removed = s.removed || seen.Counts.Removed != before.Counts.Removed
	s.seen = *seen
	if !s.progress.Detailed {
		s.detailProgress()
	}
	unready := seen.Unready
	if s.config.Mirror && s.mustAwaitRebuild() {
		unready = "waiting for a complete walk of the strategy"
	}
	s.connectivity.noteReady(now, unready)
	adopted := s.noteAdoption()
	moved := s.noteAddrs(now)
	lost := s.noteLoss(now)
	return changed || adopted || moved || lost
}

// Start is the event of the provider starting, when all that is queued is from
// an earlier run. It comes before the first Next.
func (s *Scheduler) Start() {
	for i := range s.notes {
		s.notes[i].inherited = s.count(i).Queued > 0 || s.seen.Walk.Unindexed
	}
}

// Next decides what to do now.
func (s *Scheduler) Next(now time.Time) Actions {
	s.noteQueues(now)
	actions := Actions{Wake: s.checkLateness(now)}
	s.waiting = [classes]bool{}
	if s.config.Mirror {
		s.planSync(now, &actions)
	} else {
		s.settleEmptyRegions(now)
		s.planPruning(now, &actions)
		s.planPriority(now, &actions)
		s.planRegions(now, &actions)
		s.endRelease(now)
	}
	actions.Logs, s.logs = s.logs, nil
	return actions
}

// Unsaved returns, once, how events have changed the progress. The caller
// passes that on to the index before the next event.
func (s *Scheduler) Unsaved() progress.Update {
	update := s.unsaved
	s.unsaved = progress.Update{}
	if update.Cycle != nil {
		update.Cycle = new(s.progress.Cycle)
	}
	for region := range update.Regions {
		update.Regions[region] = s.progress.Regions[region]
	}
	return update
}

func (s *Scheduler) editCycle() *progress.Cycle {
	s.unsaved.Cycle = &s.progress.Cycle
	return &s.progress.Cycle
}

func (s *Scheduler) editRegion(region int) *progress.Region {
	if s.unsaved.Regions == nil {
		s.unsaved.Regions = map[int]progress.Region{}
	}
	s.unsaved.Regions[region] = progress.Region{}
	return &s.progress.Regions[region]
}

func (s *Scheduler) count(region int) progress.Count { return s.seen.Counts.Regions[region] }

func (s *Scheduler) noteQueues(now time.Time) {
	for i := range s.notes {
		notes, queued := &s.notes[i], s.count(i).Queued > 0
		if !queued {
			notes.queuedSince, notes.overflowed = time.Time{}, false
		} else if notes.queuedSince.IsZero() {
			notes.queuedSince = now
		}
	}
}

func (s *Scheduler) logf(isError bool, format string, args ...any) {
	if !s.config.Hidden {
		s.logs = append(s.logs, Log{isError, fmt.Sprintf(format, args...)})
	}
}

func (a *Actions) wakeBy(at time.Time) { a.Wake = earlier(a.Wake, at) }

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
