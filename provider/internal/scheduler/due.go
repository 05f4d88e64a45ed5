package scheduler

import (
	"time"

	"herald/internal/backoff"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// minInterval bounds the sweeps that a destination can cause by its TTL.
const minInterval = time.Second

// growthBackOff keeps a flapping server from causing sweep after sweep.
var growthBackOff = backoff.Policy{First: time.Minute, Max: DefaultLifetime, Factor: 4}

// work is one kind of work in one region.
type work struct {
	job *Job
	// forced work was asked for, and does not wait for its time.
	forced   bool
	failures int
	retryAt  time.Time
}

// cycle returns the schedule in force. Its interval is 0 if there is none.
func (s *Scheduler) cycle() Cycle {
	interval := s.config.Interval
	if s.config.Mirror {
		interval = 0
	} else if ttl := s.progress.TTL; ttl > 0 {
		interval = min(interval, max(ttl/2, minInterval))
	}
	return Cycle{Start: s.progress.Start, Interval: interval}
}

// slotDue returns when the schedule has a region swept next, or the zero time.
func (s *Scheduler) slotDue(region int) time.Time {
	cycle := s.cycle()
	if cycle.Interval == 0 {
		return time.Time{}
	}
	due := cycle.Due(region, s.progress.Regions[region].SweptAt)
	if oldest := s.oldest(region); !oldest.After(s.progress.FormerUntil) {
		return earlier(due, oldest.Add(max(s.progress.FormerTTL/2, minInterval)))
	}
	return due
}

// oldest returns a time before which no kept key of a region was last sent.
func (s *Scheduler) oldest(region int) time.Time {
	r := &s.progress.Regions[region]
	if !r.Oldest.IsZero() {
		return r.Oldest
	}
	return later(r.SweptAt, s.progress.Start)
}

// recordsDue returns when a region's records have to be sent again, or the zero time.
func (s *Scheduler) recordsDue(now time.Time, region int) time.Time {
	r, count := &s.progress.Regions[region], s.count(region)
	if count.Sent() > 0 && (r.Adopted == progress.Owed || lost(r)) {
		return now
	}
	due := s.slotDue(region)
	if due.IsZero() || !count.Sweepable() {
		return time.Time{}
	}
	switch resend := s.seen.Resend[region]; {
	case s.work[Sweep][region].forced:
		return earlier(due, now)
	case r.SweptAt.Before(resend):
		return earlier(due, resend)
	case s.outgrown(r):
		return earlier(due, later(r.SweptAt, r.DeliveredAt).Add(growthBackOff.Pause(1+s.notes[region].futile)))
	}
	s.notes[region].futile = 0
	return due
}

// outgrown reports whether a region's keys went to a much smaller network than
// there is now, and so should not wait for their slot.
func (s *Scheduler) outgrown(r *progress.Region) bool {
	return r.Holders > 0 && min(s.seen.Usable, s.seen.Replication) >= 2*r.Holders
}

// sweepDue returns when a region is to be swept for any reason, or the zero time.
func (s *Scheduler) sweepDue(now time.Time, region int) time.Time {
	due := s.recordsDue(now, region)
	if s.stale(region) && (due.IsZero() || s.addresses.resendAt.Before(due)) {
		return s.addresses.resendAt
	}
	return due
}

// task is work that has no worker yet.
type task struct {
	keys int64
	// startsAt is zero where there is nothing to do. The earliest age goes first.
	startsAt, age time.Time
	// readdress sweeps are not mixed with others.
	readdress bool
}

func (t *task) ready(now time.Time) bool { return !t.startsAt.IsZero() && !t.startsAt.After(now) }

// task describes one kind of work in one region.
func (s *Scheduler) task(now time.Time, kind Kind, region int) (t task) {
	r, w, count := &s.progress.Regions[region], &s.work[kind][region], s.count(region)
	if w.job != nil || s.seen.Walk.Hold && (kind != Queue || s.notes[region].inherited) {
		return t
	}
	switch {
	case kind == Queue && count.Queued > 0:
		t = task{keys: count.Queued, startsAt: now, age: r.DeliveredAt}
	case kind == Retry && len(r.Refused) > 0:
		t = task{keys: int64(len(r.Refused)), startsAt: now}
	case kind == Sweep:
		t = task{keys: count.Sent(), startsAt: s.sweepDue(now, region), age: s.oldest(region)}
		// New addresses alone are no use to a server that never got the key.
		if short := r.Holders > 0 && r.Holders < min(s.seen.Usable, s.seen.Replication); s.config.Network && s.stale(region) && !short {
			records := s.recordsDue(now, region)
			t.readdress = records.IsZero() || records.After(now)
		}
	}
	if !t.startsAt.IsZero() {
		// What has failed goes last.
		t.startsAt, t.age = later(t.startsAt, w.retryAt), later(t.age, w.retryAt)
	}
	return t
}

// settleEmptyRegions passes over regions with nothing to send again, so that
// their next keys do not look overdue.
func (s *Scheduler) settleEmptyRegions(now time.Time) {
	for i := range keyspace.Regions {
		count := s.count(i)
		if count.Sweepable() || s.work[Sweep][i].job != nil {
			continue
		}
		s.work[Sweep][i].forced = false
		if r := &s.progress.Regions[i]; count.Sent() == 0 && (r.Addrs != "" || r.LaterAddrs != "" || r.Adopted != 0) {
			r = s.editRegion(i)
			r.Addrs, r.LaterAddrs, r.AddrsThrough, r.Adopted = "", "", 0, 0
		}
		if due := s.slotDue(i); !due.IsZero() && !due.After(now) {
			r := s.editRegion(i)
			r.SweptAt, r.Swept, r.Oldest = now, r.Delivered, s.deliveringSince(now, i)
			if count.Passing == 0 {
				r.Holders = 0
			}
		}
	}
}

// SweepAll is the event of a request for a full pass.
func (s *Scheduler) SweepAll() {
	s.connectivity.pausedUntil, s.mirror.notBefore, s.mirror.current = time.Time{}, time.Time{}, false
	for i := range keyspace.Regions {
		s.work[Sweep][i].forced, s.work[Retry][i].retryAt = !s.config.Mirror, time.Time{}
	}
}

// Hurry is the event of someone waiting. It cuts short the pauses that only
// save work, and none that protects a failing destination.
func (s *Scheduler) Hurry(now time.Time) (changed bool) {
	changed = s.mirror.notBefore.After(now) || s.addresses.resendAt.After(now) || s.seen.Gather > 0 && !s.intake.released
	s.intake.released = true
	s.mirror.notBefore, s.addresses.resendAt = earlier(s.mirror.notBefore, now), earlier(s.addresses.resendAt, now)
	return changed
}
