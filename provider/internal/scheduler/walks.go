package scheduler

import (
	"time"

	"herald/internal/backoff"
)

const (
	// expiryPeriod is how often keys that were announced once are cleared out when
	// nothing is walked.
	expiryPeriod = 12 * time.Hour
	// A removal of content asks for a walk after removalDelay, which gathers those
	// of one command, and after removalRest times as long as the last walk took.
	removalDelay = 200 * time.Millisecond
	removalRest  = 10
	// quickWalk is the longest walk that someone may be kept waiting for unasked.
	quickWalk = 30 * time.Second
	// Keys of an earlier run wait for the first walk, since content may have gone
	// while the node was down, but only for startHold. They wait for unknownHold
	// if the strategy may have changed, and until the walk ends if it has.
	startHold   = 15 * time.Second
	unknownHold = time.Hour
	// stallTime is how long a walk may yield no key before that is reported.
	stallTime = 5 * time.Minute
)

// WalkState is what a destination has to know of the walks.
type WalkState struct {
	// First is set until the first walk of this run has ended, and Retried once a
	// second has.
	First, Retried bool
	// Hold keeps back the keys of an earlier run.
	Hold bool
	// Unindexed is set if some of those could not be counted at the start.
	Unindexed bool
	// Rebuilding is set while the index lacks keys that a walk will bring, and
	// Discarded if it was emptied on purpose.
	Rebuilding, Discarded bool
	// Removing is set while keys leave the index, which they do in steps.
	Removing bool
}

// Walks plans the walks of the strategy.
type Walks struct {
	interval          time.Duration
	started, due      time.Time
	began, ended      time.Time
	took              time.Duration
	failures          int
	possible, running bool
	// urgent is set if the wanted walk need not wait for the last one's rest.
	urgent bool
	// Walks are numbered from 1, and wanted is the first that will see all removals.
	finished, wanted int
	// checksAdopted is the first walk that can remove all adopted keys.
	checksAdopted int
}

// NewWalks has the first pass due at once. With an interval of 0, passes only
// expire keys, unless there is a reason for a walk.
func NewWalks(now time.Time, interval time.Duration) *Walks {
	return &Walks{interval: interval, started: now, due: now}
}

// Start is the event of the provider starting, with a strategy to walk or without.
func (w *Walks) Start(now time.Time, possible bool) { w.started, w.possible = now, possible }

// Due returns when the next pass begins.
func (w *Walks) Due() time.Time { return w.due }

// Request is the event of a request for a walk now.
func (w *Walks) Request(now time.Time) {
	w.urgent = true
	w.want(now)
}

// Removed is the event of content having gone. It reports whether the plan has changed.
func (w *Walks) Removed(now time.Time) bool {
	if w.wanted == w.nextNumber() {
		return false
	}
	w.want(later(now.Add(removalDelay), w.ended.Add(removalRest*w.took)))
	return true
}

// Adopted is the event of keys being adopted. The former provider may have had
// another strategy, and a walk removes no key that came after it began.
func (w *Walks) Adopted(now time.Time) {
	if w.running {
		w.Request(now)
	}
	if w.running || w.finished == 0 {
		w.checksAdopted = w.nextNumber()
	}
}

func (w *Walks) nextNumber() int {
	if w.running {
		return w.finished + 2
	}
	return w.finished + 1
}

func (w *Walks) want(at time.Time) { w.wanted, w.due = w.nextNumber(), earlier(w.due, at) }

// Await is the event of someone waiting for the whole queue. It returns the
// number of the walk that has to end first.
func (w *Walks) Await(now time.Time) int {
	if w.wanted <= w.finished || w.took > quickWalk {
		return 1
	}
	if w.wanted == w.nextNumber() {
		w.Request(now)
	}
	return w.wanted
}

// Finished counts the passes that have ended, well or not.
func (w *Walks) Finished() int { return w.finished }

// Begin is the event of a pass beginning. It reports whether the pass walks.
func (w *Walks) Begin(now time.Time, strategyChanged bool) (walk bool) {
	w.running, w.urgent, w.began, w.due = true, false, now, now.Add(w.period())
	return w.possible && (w.interval > 0 || strategyChanged || w.wanted > w.finished || w.failures > 0)
}

// End is the event of a pass ending. One that was not whole is tried again.
func (w *Walks) End(now time.Time, whole bool) {
	w.running, w.ended, w.took = false, now, now.Sub(w.began)
	w.finished++
	// Walks take at most half of the time, however long one is.
	next := later(w.began.Add(w.period()), now.Add(min(w.period(), w.took)))
	if w.failures++; whole {
		w.failures = 0
	} else {
		retry := backoff.Policy{First: time.Minute, Max: w.period()}
		next = earlier(next, now.Add(max(retry.Pause(w.failures), w.took)))
	}
	if w.urgent {
		next = now
	} else if w.wanted > w.finished {
		next = earlier(next, now.Add(max(removalDelay, removalRest*w.took)))
	}
	w.due = next
}

func (w *Walks) period() time.Duration {
	if w.interval == 0 {
		return expiryPeriod
	}
	return w.interval
}

// Hold reports whether a destination's keys of an earlier run must still wait.
func (w *Walks) Hold(now time.Time, strategyChanged, strategyUnknown bool) bool {
	limit := startHold
	if strategyUnknown || w.checksAdopted > 0 {
		limit = unknownHold
	}
	return w.possible && (strategyChanged || w.finished < max(1, w.checksAdopted) && now.Sub(w.started) < limit)
}

// Stalled returns for how long a running walk has yielded no key, if that is too long.
func (w *Walks) Stalled(now, lastKey time.Time) time.Duration {
	if idle := now.Sub(lastKey); w.running && idle > min(stallTime, max(w.period(), time.Minute)) {
		return idle
	}
	return 0
}
