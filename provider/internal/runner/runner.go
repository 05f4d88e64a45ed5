// Package runner gives the scheduler its clock, its goroutines and its I/O. It
// reports what happens and carries out what the scheduler decides.
package runner

import (
	"context"
	"sync"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/scheduler"
)

const (
	// readyPoll is how soon a destination that becomes usable is noticed.
	readyPoll = 500 * time.Millisecond
	// idlePoll is how soon new addresses, or a wake from suspend, are noticed.
	idlePoll = 5 * time.Second
)

// Destination is how a Runner reaches the outside. Its functions do not panic.
type Destination struct {
	Name   string
	Config scheduler.Config
	// Observe fills in what can be seen of the destination. It does not block.
	Observe func(*scheduler.Observation)
	// Deliver sends a batch to a target, and Sync shows a snapshot to a mirror.
	Deliver func(context.Context, *scheduler.Job, []keyspace.Key) scheduler.Result
	Sync    func(context.Context, *index.Snapshot) scheduler.Result
	// Roots lists the roots that the destination is to get.
	Roots func(context.Context, func(multihash.Multihash) error) error
}

// Runner drives the scheduler of one destination.
type Runner struct {
	to     Destination
	Cursor *index.Cursor
	index  *index.Index
	walker *Walker
	tasks  *Tasks
	wake   signal.Flag

	mu      sync.Mutex
	core    *scheduler.Scheduler
	seen    scheduler.Observation
	cancels map[*scheduler.Job]context.CancelFunc
}

// New returns a runner that answers questions at once, and starts jobs after Run.
func New(d Destination, cursor *index.Cursor, walker *Walker) *Runner {
	r := &Runner{
		to: d, Cursor: cursor, index: walker.index, walker: walker, tasks: walker.tasks, wake: signal.NewFlag(),
		core: scheduler.New(walker.index.Clock.Now(), d.Config, cursor.Progress()), cancels: map[*scheduler.Job]context.CancelFunc{},
	}
	walker.runners = append(walker.runners, r)
	return r
}

// Ask lets use read the scheduler, once that has seen the present state.
func (r *Runner) Ask(use func(now time.Time, core *scheduler.Scheduler)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := r.index.Clock.Now()
	r.observe(now)
	use(now, r.core)
	r.Cursor.Update(r.core.Unsaved())
}

// Tell is Ask for an event, after which the scheduler plans again.
func (r *Runner) Tell(event func(now time.Time, core *scheduler.Scheduler)) {
	defer r.wake.Raise()
	r.Ask(event)
}

func (r *Runner) observe(now time.Time) {
	r.to.Observe(&r.seen)
	r.seen.Walk = r.walker.state(r.Cursor)
	r.Cursor.Count(&r.seen.Counts)
	if r.core.Observe(now, &r.seen) {
		r.wake.Raise()
	}
}

// Asked makes keys that are asked for again wait for a new receipt.
func (r *Runner) Asked(keys []multihash.Multihash) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, key := range keys {
		r.core.Asked(key)
	}
}

// Hurry tells the scheduler that someone is waiting.
func (r *Runner) Hurry() {
	r.Ask(func(now time.Time, core *scheduler.Scheduler) {
		if core.Hurry(now) {
			r.wake.Raise()
		}
	})
}

// Run plans and starts jobs until the tasks are stopped.
func (r *Runner) Run() {
	var wake, polled time.Time
	var changed <-chan struct{}
	timer := time.NewTimer(idlePoll)
	defer timer.Stop()
	for due := true; ; {
		r.Ask(func(now time.Time, core *scheduler.Scheduler) {
			if !polled.IsZero() && now.Sub(polled) > 4*idlePoll {
				core.Resumed()
				due = true
			}
			polled = now
			if due || !now.Before(wake) {
				changed = r.index.Changed()
				r.observe(now) // so that no change falls between the look and the wait
				wake = r.plan(now)
			}
			poll := idlePoll
			if core.Unready() != "" || r.seen.Walk.Hold {
				poll = readyPoll
			}
			timer.Reset(min(poll, wake.Sub(now)))
		})
		due = true
		select {
		case <-timer.C:
			due = false
		case <-changed:
		case <-r.wake:
		case <-r.tasks.Ctx.Done():
			return
		}
	}
}

// plan carries out the scheduler's actions. The caller holds mu.
func (r *Runner) plan(now time.Time) (wake time.Time) {
	actions := r.core.Next(now)
	for _, entry := range actions.Logs {
		if entry.Error {
			log.Errorf("%s %s", r.to.Name, entry.Text)
		} else {
			log.Infof("%s %s", r.to.Name, entry.Text)
		}
	}
	for _, planned := range actions.Start {
		ctx, cancel := context.WithCancel(r.tasks.Ctx)
		j := &job{Job: planned, runner: r, snapshot: r.Cursor.Claim(planned.Claimed())}
		r.cancels[planned] = cancel
		if !r.tasks.Go(func() { j.run(ctx) }) {
			cancel()
			j.snapshot.Release()
		}
	}
	return actions.Wake
}

// Demand sends sorted keys now. It returns the destination's answer, or else why
// there is none.
func (r *Runner) Demand(ctx context.Context, keys []keyspace.Key) (result scheduler.Result) {
	j := &job{runner: r}
	r.Ask(func(now time.Time, core *scheduler.Scheduler) {
		if result.Failure = core.Unready(); result.Failure == "" {
			j.Job = core.Demand(now, keys)
		}
	})
	if j.Job == nil {
		return result
	}
	result = j.attempt(ctx, keys)
	r.Tell(func(now time.Time, core *scheduler.Scheduler) {
		if result.Failure != "" && ctx.Err() == nil {
			core.Failed(now, j.Job, result)
		}
		core.Finished(now, j.Job, 0, result.Failure == "")
	})
	return result
}

// Clear empties the queue and returns its length.
func (r *Runner) Clear() (cleared int64) {
	r.Tell(func(now time.Time, core *scheduler.Scheduler) {
		snapshot := r.Cursor.Claim(scheduler.AllRegions())
		defer snapshot.Release()
		r.observe(now)
		var cancelled []*scheduler.Job
		cleared, cancelled = core.Clear(snapshot.Seq)
		for _, j := range cancelled {
			r.cancels[j]()
		}
	})
	return cleared
}
