package scheduler

import (
	"cmp"
	"slices"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

const (
	// priorityLanes lets a root pass one that is waiting on a dead server.
	priorityLanes = 4
	priorityBatch = 32
	// PriorityKeys bounds the keys that wait, and the receipts kept for them.
	// More than that are a backlog themselves, which the queue serves better.
	PriorityKeys = 1024

	// These bound how long roots hold up overdue regions after downtime.
	CatchUpRoots = 1 << 14
	CatchUpTime  = 2 * time.Minute
)

// priorityQueue has the keys that go ahead of any backlog. It is not stored: the
// same keys are in the index, and go out again in their turn.
type priorityQueue struct {
	waiting []keyspace.Key
	// recent and older have the receipts that are newer than their region's. When
	// recent is full, it becomes older.
	recent, older map[string]receipt
	// late roots have been found after downtime, and go before any sweep until catchUpEnds.
	late        []keyspace.Key
	catchUpEnds time.Time
}

// receipt is what a destination has confirmed of a key.
type receipt struct {
	at      time.Time
	holders int
	addrs   progress.Addrs
}

func (q *priorityQueue) noteReceipts(j *Job, keys []keyspace.Key, result Result) {
	for _, key := range keys {
		if _, refused := result.Refused[string(key.Hash)]; refused {
			continue
		}
		if q.recent == nil || len(q.recent) == PriorityKeys {
			q.older, q.recent = q.recent, map[string]receipt{}
		}
		q.recent[string(key.Hash)] = receipt{j.began, result.Holders, j.addrs}
	}
}

func (q *priorityQueue) receipt(key []byte) (receipt, bool) {
	found, ok := q.recent[string(key)]
	if !ok {
		found, ok = q.older[string(key)]
	}
	return found, ok
}

func (q *priorityQueue) forget(key []byte) {
	delete(q.recent, string(key))
	delete(q.older, string(key))
}

func (q *priorityQueue) forgetAll() { q.recent, q.older = nil, nil }

// Asked is the event of a key being asked for again. It then needs a new receipt.
func (s *Scheduler) Asked(key []byte) { s.priority.forget(key) }

// Prioritize is the event of keys that should not wait for their turn.
func (s *Scheduler) Prioritize(now time.Time, keys []keyspace.Key) {
	if q, c := &s.priority, &s.connectivity; !s.config.Mirror && c.online && !now.Before(c.pausedUntil) {
		q.waiting = append(q.waiting, keys[:min(len(keys), PriorityKeys-len(q.waiting))]...)
	}
}

// Demand returns a job that sends sorted keys at once, for a caller that waits
// for the outcome. It has no lane, and a failure ends it.
func (s *Scheduler) Demand(now time.Time, keys []keyspace.Key) *Job {
	j := s.start(now, &Job{Kind: Priority, Keys: keys, Size: int64(len(keys))})
	j.isolate, j.demanded = false, true
	return j
}

func (s *Scheduler) planPriority(now time.Time, actions *Actions) {
	q := &s.priority
	if !s.connectivity.open(now, actions) {
		q.waiting, q.late = nil, nil
		return
	}
	start := func(keys []keyspace.Key, catchUp bool) {
		keys = Distinct(slices.Clone(keys))
		actions.Start = append(actions.Start, s.start(now, &Job{Kind: Priority, Keys: keys, Size: int64(len(keys)), catchUp: catchUp}))
	}
	lanes := s.running(func(j *Job) bool { return j.Kind == Priority && !j.catchUp && !j.demanded })
	for ; len(q.waiting) > 0 && lanes < priorityLanes; lanes++ {
		rest := max(0, len(q.waiting)-priorityBatch) // the newest go first
		start(q.waiting[rest:], false)
		q.waiting = q.waiting[:rest]
	}
	if len(q.late) > 0 { // each part of the keyspace has servers of its own
		parts := min(cmp.Or(s.config.Workers.Max, groupRegions), groupRegions)
		for part := range slices.Chunk(q.late, max(priorityBatch, (len(q.late)+parts-1)/parts)) {
			start(part, true)
		}
		q.late = nil
	}
	if s.connectivity.returned {
		s.connectivity.returned = false
		if !s.config.Hidden && !s.catchingUp(now, actions) && (s.seen.Walk.First || s.backlog(now) > priorityBatch) {
			q.catchUpEnds = now.Add(CatchUpTime)
			actions.Start = append(actions.Start, s.start(now, &Job{Kind: Roots, catchUp: true}))
		}
	}
}

// backlog counts the keys that a root would otherwise wait behind.
func (s *Scheduler) backlog(now time.Time) (keys int64) {
	for i := range keyspace.Regions {
		if keys += s.count(i).Queued; s.overdue(now, i) {
			keys += s.count(i).Sent()
		}
	}
	return keys
}

func (s *Scheduler) overdue(now time.Time, region int) bool {
	due := s.recordsDue(now, region)
	return !due.IsZero() && !due.After(now)
}

func (s *Scheduler) catchingUp(now time.Time, actions *Actions) bool {
	if !now.Before(s.priority.catchUpEnds) || !s.isRunning(func(j *Job) bool { return j.catchUp }) {
		return false
	}
	actions.wakeBy(s.priority.catchUpEnds)
	return true
}

// RootsFound is the event of a Roots job having listed roots, in order. Those
// that are late go before any sweep.
func (s *Scheduler) RootsFound(now time.Time, roots []progress.Entry) {
	for _, e := range roots {
		region := e.Position.Region()
		// Roots pinned while the node was down are not in the index until the first walk has met them.
		if e.Live() && e.Seq > s.progress.Regions[region].Delivered || e.Kept() && s.overdue(now, region) || !e.Live() && s.seen.Walk.First {
			s.priority.late = append(s.priority.late, e.Key)
		}
	}
}

// Distinct sorts keys in place, and drops repeats.
func Distinct(keys []keyspace.Key) []keyspace.Key {
	slices.SortFunc(keys, keyspace.Compare)
	return slices.CompactFunc(keys, func(a, b keyspace.Key) bool { return keyspace.Compare(a, b) == 0 })
}

func regionsOf(keys []keyspace.Key) (regions []int) {
	for _, key := range keys {
		regions = append(regions, key.Position.Region())
	}
	return slices.Compact(regions)
}
