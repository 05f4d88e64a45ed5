package scheduler

import (
	"cmp"
	"time"

	"herald/internal/backoff"
)

const (
	// maxRetryAfter bounds the pause that a destination can ask for.
	maxRetryAfter = 6 * time.Hour
	// failuresToReport tells an outage from a hiccup.
	failuresToReport = 3
)

var failureBackOff = backoff.Policy{First: time.Second, Max: 30 * time.Second}

// connectivity says whether a destination takes deliveries.
type connectivity struct {
	online, wasOnline bool
	since             time.Time
	// returned is set from coming online until the roots have been seen to.
	returned bool

	unready, failure string
	failures         int // attempts in a row
	reported         bool
	// pausedUntil ends a back-off. askedUntil is the part that the destination asked for.
	pausedUntil, askedUntil time.Time
}

func (c *connectivity) noteReady(now time.Time, unready string) {
	if c.unready != "" && unready == "" {
		c.failure, c.failures, c.pausedUntil = "", 0, time.Time{}
	}
	c.unready = unready
	c.update(now)
}

func (c *connectivity) update(now time.Time) {
	online := c.unready == "" && c.failures < failuresToReport && !c.reported
	if online != c.online {
		c.online, c.since, c.returned = online, now, online
		c.wasOnline = true
	}
}

// open reports whether jobs may start.
func (c *connectivity) open(now time.Time, actions *Actions) bool {
	if now.Before(c.pausedUntil) {
		actions.wakeBy(c.pausedUntil)
		return false
	}
	return c.unready == ""
}

// status returns one of Kubo's three states, and since when it holds.
func (c *connectivity) status(now time.Time, offlineDelay time.Duration) (string, time.Time) {
	switch {
	case c.online:
		return "online", c.since
	case !c.wasOnline:
		return "offline", c.since
	case now.Sub(c.since) < offlineDelay:
		return "disconnected", c.since
	}
	return "offline", c.since.Add(offlineDelay)
}

// Problem returns why the destination is not taking deliveries, or "".
func (s *Scheduler) Problem() string { return cmp.Or(s.connectivity.unready, s.connectivity.failure) }

// Unready returns why no delivery can be tried, or "".
func (s *Scheduler) Unready() string { return s.connectivity.unready }

// Resumed is the event of a wake from suspend, after which roots go first.
func (s *Scheduler) Resumed() { s.connectivity.returned = s.connectivity.online }

func pauseAfter(failures int, result Result) time.Duration {
	if result.RetryAfter > 0 {
		return min(result.RetryAfter, maxRetryAfter)
	}
	return failureBackOff.Pause(failures)
}

// noteSuccess ends a back-off, so that all workers start at the first receipt.
func (s *Scheduler) noteSuccess(now time.Time) {
	c := &s.connectivity
	if c.reported {
		s.logf(false, "takes announcements again")
	}
	if c.failures >= failuresToReport { // the regions were not at fault
		for kind := range Retry {
			for region := range s.work[kind] {
				s.work[kind][region].retryAt = time.Time{}
			}
		}
	}
	// Another batch may just have been told to wait.
	c.failure, c.failures, c.reported, c.pausedUntil = "", 0, false, earlier(c.pausedUntil, c.askedUntil)
	c.update(now)
}

// noteFailure pauses a failing destination, and says so once.
func (s *Scheduler) noteFailure(now time.Time, result Result) {
	c := &s.connectivity
	s.rates.failures++
	c.failure = result.Failure
	if !now.Before(c.pausedUntil) || c.failures == 0 { // workers that fail together count once
		c.failures++
	}
	pause := pauseAfter(c.failures, result)
	if c.pausedUntil = later(c.pausedUntil, now.Add(pause)); result.RetryAfter > 0 {
		c.askedUntil = c.pausedUntil
	}
	if !c.reported && (c.failures >= failuresToReport || pause > failureBackOff.Max) {
		c.reported = true
		s.logf(true, "is not taking announcements; its keys stay queued and will be offered again: %s", result.Failure)
	}
	c.update(now)
}
