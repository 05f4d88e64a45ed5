package pool

import (
	"maps"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Go servers admit a connection from one address every five seconds, in bursts
// of 16. The rest is left for kad-dht's own dials.
const (
	serverPeriod      = 5500 * time.Millisecond
	serverBurst       = 10
	urgentServerBurst = 13
)

// A second that the sweep had filled would leave a look-up no room to dial its servers
// at once. So each dial of a look-up slows the sweep to one in sweepShare of the dials
// that are left, for the time of lullDials and for maxLull in all.
const (
	sweepShare = 4
	lullDials  = 10
	maxLull    = 2 * time.Second
)

// dialRate holds the node's rate of dials, and each server's.
type dialRate struct {
	perSecond float64
	// recent are the times of the dials of the last second, and next is when an
	// even pace has the next one.
	recent []time.Time
	next   time.Time
	// lullEnd is until when the sweep is slowed.
	lullEnd time.Time
	// servers holds when each will have its whole burst back.
	servers map[peer.ID]time.Time
}

func (r *dialRate) timeFor(dials float64) time.Duration {
	return time.Duration(min(dials/r.perSecond, 1e6) * float64(time.Second))
}

// allows returns when the next dial may start. Urgent dials may come all at once,
// but no second holds more than the rate.
func (r *dialRate) allows(now time.Time, urgent bool) (at time.Time) {
	if r.perSecond == 0 {
		return now
	}
	most := max(1, int(min(r.perSecond, 1<<30)))
	window := r.timeFor(float64(most))
	for len(r.recent) > 0 && now.Sub(r.recent[0]) >= window {
		r.recent = r.recent[1:]
	}
	if len(r.recent) >= most {
		at = r.recent[0].Add(window)
	}
	if !urgent && r.next.After(at) {
		return r.next
	}
	return at
}

func (r *dialRate) dialed(now time.Time, w *waiter) {
	if r.perSecond == 0 {
		return
	}
	r.recent = append(r.recent, now)
	// The slack makes up for a timer that fires late.
	if earliest := now.Add(-time.Second / 20); r.next.Before(earliest) {
		r.next = earliest
	}
	places := 1.0
	if w.lookup {
		r.lullEnd = now.Add(min(max(0, r.lullEnd.Sub(now))+r.timeFor(lullDials), maxLull))
	} else if !w.urgent && now.Before(r.lullEnd) {
		places = sweepShare
	}
	r.next = r.next.Add(r.timeFor(places))
}

// serverAllows returns when a server may be dialed again.
func (r *dialRate) serverAllows(id peer.ID, urgent bool) time.Time {
	ahead := (serverBurst - 1) * serverPeriod
	if urgent {
		ahead = (urgentServerBurst - 1) * serverPeriod
	}
	return r.servers[id].Add(-ahead)
}

func (r *dialRate) connected(id peer.ID, now time.Time) {
	if refilled := r.servers[id]; refilled.After(now) {
		now = refilled
	}
	r.servers[id] = now.Add(serverPeriod)
}

func (r *dialRate) forget(now time.Time) {
	maps.DeleteFunc(r.servers, func(_ peer.ID, refilled time.Time) bool { return refilled.Before(now) })
}
