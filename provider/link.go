package provider

import (
	"errors"
	"time"
)

const (
	firstBackOff = time.Second
	maxBackOff   = 30 * time.Second
	// maxRetryAfter bounds the pause that a destination can ask for.
	maxRetryAfter = 6 * time.Hour
	// failuresToReport tells an outage from a hiccup.
	failuresToReport = 3
)

// link is the state of the way to a destination.
type link struct {
	online, wasOnline bool
	since             time.Time
	returned          bool

	unready     error
	failure     error
	failures    int // attempts in a row
	pausedUntil time.Time
	reported    bool
	warned      time.Time
	ttl         time.Duration
}

func (l *link) noteReady(unready error, now time.Time) {
	if l.unready != nil && unready == nil {
		l.failure, l.failures, l.pausedUntil = nil, 0, time.Time{}
	}
	l.unready = unready
	l.update(now)
}

func (l *link) update(now time.Time) {
	online := l.unready == nil && l.failures < failuresToReport && !l.reported
	if online != l.online {
		l.online, l.since, l.returned = online, now, online
		l.wasOnline = true
	}
}

// takeReturn reports, once, that the destination has come online.
func (l *link) takeReturn() bool {
	returned := l.returned
	l.returned = false
	return returned
}

// status returns one of Kubo's three states, and since when it holds.
func (l *link) status(now time.Time, offlineDelay time.Duration) (string, time.Time) {
	switch {
	case l.online:
		return "online", l.since
	case !l.wasOnline:
		return "offline", l.since
	case now.Sub(l.since) < offlineDelay:
		return "disconnected", l.since
	}
	return "offline", l.since.Add(offlineDelay)
}

func (l *link) problem() error {
	if l.unready != nil {
		return l.unready
	}
	return l.failure
}

func backOff(failures int, cause error) time.Duration {
	if retry, ok := errors.AsType[*RetryError](cause); ok && retry.After > 0 {
		return min(retry.After, maxRetryAfter)
	}
	return min(firstBackOff<<min(failures-1, 8), maxBackOff)
}

// noteResult pauses a failing destination, and says so once. The caller holds mu.
func (d *driver) noteResult(err error) {
	l, now := &d.link, d.p.now()
	defer l.update(now)
	if err == nil {
		if l.reported {
			log.Infof("%s takes announcements again", d.Name)
		}
		// A pause stays: another batch may just have been told to wait.
		l.failure, l.failures, l.reported = nil, 0, false
		return
	}
	d.meter.errors++
	l.failure = err
	if !now.Before(l.pausedUntil) { // workers that fail together count once
		l.failures++
	}
	pause := backOff(max(1, l.failures), err)
	l.pausedUntil = later(l.pausedUntil, now.Add(pause))
	if !l.reported && (l.failures >= failuresToReport || pause > maxBackOff) {
		l.reported = true
		log.Errorf("%s is not taking announcements; its keys stay queued and will be offered again: %v", d.Name, err)
	}
}
