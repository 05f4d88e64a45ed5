package scheduler

import (
	"cmp"
	"fmt"
	"time"

	"github.com/ipfs/go-cid"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

const (
	// warningPeriod is how often a destination is checked for a warning.
	warningPeriod = time.Minute
	// warningRepeat is how often a lasting one is logged.
	warningRepeat = time.Hour
)

// lateness is what an operator who is not watching has been told.
type lateness struct {
	checked, warned time.Time
	// refused is a key that was set aside since the last line about one.
	refused      *progress.Refusal
	refusedNoted time.Time
}

// ages sums up how late a destination is.
type ages struct {
	// oldest is when the oldest record of a kept key was sent, and queuedSince when
	// the oldest queued key came.
	oldest, queuedSince time.Time
	kept, queued        int64
	overdue             int
}

func (s *Scheduler) ages(now time.Time) ages {
	a := ages{oldest: now, queuedSince: now}
	for i := range keyspace.Regions {
		count := s.count(i)
		a.kept, a.queued = a.kept+count.Kept, a.queued+count.Queued
		if since := s.notes[i].queuedSince; count.Queued > 0 && !since.IsZero() {
			a.queuedSince = earlier(a.queuedSince, since)
		}
		if count.Sweepable() && s.cycle().Interval > 0 {
			if a.oldest = earlier(a.oldest, s.oldest(i)); s.slotDue(i).Before(now) {
				a.overdue++
			}
		}
	}
	return a
}

// behind says whether records will expire before they are sent again, and what
// would mend it. Age alone is enough, whatever the cause.
func (s *Scheduler) behind(now time.Time, a ages) string {
	cycle, lifetime := s.cycle(), s.lifetime()
	if cycle.Interval == 0 || a.kept == 0 {
		return ""
	}
	if cycle.Interval >= lifetime {
		return fmt.Sprintf("records expire after %s but are sent every %s: lower Provide.DHT.Interval", lifetime, cycle.Interval)
	}
	late, mend := now.Sub(a.oldest)-cycle.Interval-cycle.Margin(), cmp.Or(s.seen.Bottleneck, "Provide.DHT.MaxWorkers")
	expiry := "the oldest records have expired"
	left := s.expiry(a.oldest).Sub(now)
	if left > 0 {
		expiry = fmt.Sprintf("the oldest records expire in %s", left.Round(time.Second))
	}
	// A sweep that is merely slow gets some time, but at most half of what there is to spare.
	urgent := a.overdue > 0 && (late > cycle.Interval/4 || left < (lifetime-cycle.Interval)/2)
	switch needed := s.cycleTime(a.kept); {
	case !s.connectivity.online && (late > 0 || urgent):
		return fmt.Sprintf("%s, and nothing can be sent: %s", expiry, s.Problem())
	case !s.connectivity.online:
	case urgent && s.seen.Walk.Hold:
		return expiry + ", and they wait for the first walk of Provide.Strategy"
	case a.overdue > 0 && s.waiting[periodic] && needed > lifetime:
		return fmt.Sprintf("at the present rate a cycle takes %s, and records expire after %s: raise %s", needed.Round(time.Second), lifetime, mend)
	case urgent:
		return fmt.Sprintf("%s, and %d regions are overdue: if this lasts, raise %s", expiry, a.overdue, mend)
	case now.Sub(later(a.queuedSince, s.connectivity.since)) > cycle.Interval:
		return fmt.Sprintf("%d keys are queued, some for longer than an interval: raise %s", a.queued, mend)
	}
	return ""
}

// cycleTime estimates how long all workers would take to sweep a number of keys.
func (s *Scheduler) cycleTime(keys int64) time.Duration {
	measured := s.rates.recent(periodic)
	if measured.keys == 0 {
		return 0
	}
	workers := max(1, s.config.Workers.Max-s.config.Workers.Burst)
	return time.Duration(float64(measured.took) / float64(measured.keys) * float64(keys) / float64(workers))
}

// checkLateness logs the warnings that are due, and returns when to check again.
func (s *Scheduler) checkLateness(now time.Time) time.Time {
	l, c := &s.lateness, &s.connectivity
	if l.refused != nil && now.Sub(l.refusedNoted) >= warningRepeat {
		s.logf(true, "did not take %s, which is set aside and will be offered again ('ipfs provide stat' lists all such keys): %s",
			cid.NewCidV1(cid.Raw, l.refused.Key), l.refused.Cause)
		l.refusedNoted = now
	}
	l.refused = nil
	period := warningPeriod
	if interval := s.cycle().Interval; interval > 0 { // records could expire between two checks
		period = min(period, max(interval/4, minInterval))
	}
	if now.Sub(l.checked) < period {
		return l.checked.Add(period)
	}
	l.checked = now
	a := s.ages(now)
	message := s.behind(now, a)
	if message == "" && a.queued > 0 && c.unready != "" && now.Sub(c.since) >= warningPeriod {
		message = fmt.Sprintf("%d keys are waiting to be announced: %s", a.queued, c.unready)
	}
	if message == "" || !s.seen.Mandatory && c.unready != "" {
		l.warned = time.Time{}
	} else if now.Sub(l.warned) >= warningRepeat {
		l.warned = now
		s.logf(true, "is behind: %s", message)
	}
	return now.Add(period)
}
