package scheduler

import (
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// State is where a key stands.
type State string

// These are described with the provider's constants of the same values.
const (
	Queued     State = "queued"
	Provided   State = "provided"
	Scheduled  State = "scheduled"
	NotCovered State = "not-covered"
	Refused    State = "refused"
)

// Status is the one answer about a key that every command reads.
type Status struct {
	State State
	// Last is when the key last went out, or the latest time known to be before
	// that. Next is when it goes out again. Either is zero for never.
	Last, Next time.Time
	Holders    int
	// Cause is that of a refusal. Retrying is set while a new answer is awaited.
	Cause    string
	Retrying bool
}

// lifetime is how long a new record lasts, or 0 for ever.
func (s *Scheduler) lifetime() time.Duration {
	switch {
	case s.config.Mirror:
		return 0
	case s.progress.TTL > 0:
		return s.progress.TTL
	case s.seen.Lifetime > 0:
		return s.seen.Lifetime
	}
	return DefaultLifetime
}

// expiry returns when a record that was sent at a time ends.
func (s *Scheduler) expiry(sent time.Time) time.Time {
	lifetime := s.lifetime()
	if !sent.After(s.progress.FormerUntil) {
		lifetime = min(lifetime, s.progress.FormerTTL)
	}
	return sent.Add(lifetime)
}

func (s *Scheduler) expired(now, sent time.Time) bool {
	return !s.config.Mirror && !now.Before(s.expiry(sent))
}

// Status says where a key stands, given its entry in the index.
func (s *Scheduler) Status(now time.Time, e progress.Entry) Status {
	if !e.Live() {
		return Status{State: NotCovered}
	}
	region := e.Position.Region()
	r := &s.progress.Regions[region]
	if at, refused := findRefusal(r.Refused, e.Hash); refused {
		retry := &s.work[Retry][region]
		return Status{State: Refused, Cause: r.Refused[at].Cause, Next: later(now, retry.retryAt), Retrying: retry.forced}
	}
	status := Status{State: Queued}
	if e.Kept() {
		status.Next = s.slotDue(region)
	}
	last, sent := s.regionReceipt(e)
	if ahead, ok := s.priority.receipt(e.Hash); ok && (!sent || !ahead.at.Before(last.at) && !s.outdated(ahead.addrs)) {
		last, sent = ahead, true
	}
	status.Last = last.at
	current := sent && !s.expired(now, last.at)
	switch {
	case current && !s.outdated(last.addrs):
		status.State, status.Holders = Provided, last.holders
	case e.Seq > r.Delivered || current && s.stale(region) || e.Seq == 0 && r.Adopted == progress.Owed:
	case status.Next.IsZero():
		status.State = NotCovered
	case !status.Next.Before(now):
		status.State = Scheduled
	}
	return status
}

// regionReceipt returns what the progress of its region proves of a key.
func (s *Scheduler) regionReceipt(e progress.Entry) (_ receipt, sent bool) {
	region := e.Position.Region()
	r := &s.progress.Regions[region]
	last := receipt{holders: r.Holders, addrs: addrsOf(r, e.Seq)}
	switch {
	case e.Seq > r.Delivered || e.Seq == 0 && r.Adopted != 0:
		return receipt{}, false
	case s.config.Mirror && e.Seq == 0:
		last.at = r.DeliveredAt
	case e.Kept() && e.Seq <= r.Swept && !r.SweptAt.IsZero():
		last.at = r.SweptAt
	case e.Seq == 0 || r.Skipped(e.Seq):
		return receipt{}, false
	case e.Seq > r.DeliveredAfter:
		last.at = r.DeliveredAt
	default:
		if last.at = earlier(progress.SeqTime(e.Seq), r.DeliveredAt); e.Kept() {
			last.at = later(last.at, s.oldest(region))
		}
	}
	return last, true
}

// Goal is what a wait for the whole queue is about.
type Goal struct {
	at     time.Time
	seq    uint64
	clears int
	queued [keyspace.Regions]int64
}

// Goal returns all that is queued or has lapsed now.
func (s *Scheduler) Goal(now time.Time) *Goal {
	goal := &Goal{at: now, seq: s.seen.Counts.Seq, clears: s.clears}
	for i := range goal.queued {
		goal.queued[i] = s.count(i).Queued
	}
	return goal
}

// Remaining counts the keys of a goal that are neither provided nor set aside.
// cleared is set if some of them will not be sent after all.
func (s *Scheduler) Remaining(goal *Goal) (keys int64, cleared bool) {
	for i := range keyspace.Regions {
		r, count := &s.progress.Regions[i], s.count(i)
		switch {
		case s.stale(i):
			keys += count.Sent()
		case count.Sweepable() && s.cycle().Interval > 0 && s.expired(goal.at, s.oldest(i)) && s.slotDue(i).Before(goal.at):
			keys += min(count.Kept, count.Sent())
		case r.Adopted == progress.Owed:
			keys += count.Adopted
		case s.work[Retry][i].forced:
			keys += int64(len(r.Refused))
		}
		cleared = cleared || s.clears != goal.clears && goal.queued[i] > 0 && r.SkippedThrough >= goal.seq && r.SkippedAfter < goal.seq
		if r.Delivered < goal.seq && !s.notes[i].overflowed {
			keys += min(count.Queued, goal.queued[i])
		}
	}
	return keys, cleared
}

// Recent reports whether records of a key with this sequence number may still last.
func Recent(now time.Time, seq uint64) bool { return now.Sub(progress.SeqTime(seq)) < DefaultLifetime }
