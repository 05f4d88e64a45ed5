package pool

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"herald/provider/kad/internal/sender"
)

const (
	// urgentConnections are kept back for roots: one key's worth.
	urgentConnections = 20
	// shortageTime is how long dials stay few after the host has refused one.
	shortageTime = 5 * time.Second
)

// waiter is a session that needs a dial.
type waiter struct {
	server         *server
	urgent, lookup bool
	batch          sender.BatchRef
	woken          chan struct{}
	// crowded tells the session that it waits for a place, and not for a rate.
	crowded *atomic.Bool

	// Once woken, it makes the dial, or waits for the change if there is one.
	dials  bool
	change *change
	// evicted is closed first, to make room.
	evicted *server
}

// compare puts urgent sessions first, and then those of the oldest batch. So few
// batches are half done at a time, and their servers fit the budget together.
func (w *waiter) compare(other *waiter) int {
	if w.urgent != other.urgent {
		if w.urgent {
			return -1
		}
		return 1
	}
	return cmp.Compare(w.rank(), other.rank())
}

// shareOf returns how much of a limit may be in use when the waiter dials.
func (w *waiter) shareOf(limit int) int {
	if w.urgent {
		return limit
	}
	return limit - min(urgentConnections, limit/8)
}

// rank wraps around for a session of no batch, which nobody waits for.
func (w *waiter) rank() uint64 { return w.batch.Number - 1 }

// enqueue returns nil if the server is connected.
func (p *Pool) enqueue(s *server, options sender.OpenOptions) *waiter {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.change == nil && p.host.Connected(s.id) {
		return nil
	}
	w := &waiter{
		server: s, urgent: options.Urgent, lookup: options.Lookup, batch: options.Batch,
		woken: make(chan struct{}), crowded: cmp.Or(options.Crowded, new(atomic.Bool)),
	}
	if s.change != nil {
		w.wake()
		return w
	}
	p.unhold(s) // its connection has been lost
	at := len(p.queue)
	for at > 0 && w.compare(p.queue[at-1]) < 0 {
		at--
	}
	p.queue = slices.Insert(p.queue, at, w)
	p.dispatch()
	return w
}

func (p *Pool) dequeue(w *waiter) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.queue = slices.DeleteFunc(p.queue, func(other *waiter) bool { return other == w })
	w.crowded.Store(false)
	p.dispatch()
}

func (w *waiter) wake() {
	w.change = w.server.change
	w.crowded.Store(false)
	close(w.woken)
}

// dispatch lets waiters dial, in their order, as far as the limits allow.
func (p *Pool) dispatch() {
	now := time.Now()
	p.waits.account(now)
	next, blocked, crowded := p.ticked.Add(tickPeriod), false, false
	p.queue = slices.DeleteFunc(p.queue, func(w *waiter) bool {
		if w.server.change != nil {
			w.wake()
			return true
		}
		if w.crowded.Store(crowded); blocked {
			return false
		}
		if at := p.rate.serverAllows(w.server.id, w.urgent); at.After(now) {
			next = earlier(next, at)
			return false // the others need not wait for this server
		}
		if at := p.rate.allows(now, w.urgent); at.After(now) {
			next, blocked, p.waits.cause = earlier(next, at), true, dialRateLimit
			return false
		}
		crowded = !p.grant(w, now)
		w.crowded.Store(crowded)
		blocked = crowded
		return !blocked
	})
	p.waits.sessions = len(p.queue)
	p.schedule(next.Sub(now))
}

// grant wakes a waiter to dial, if there is room.
func (p *Pool) grant(w *waiter, now time.Time) bool {
	s := w.server
	if p.host.Connected(s.id) { // by another part of the node
		w.wake()
		return true
	}
	if now.Before(p.shortUntil) && p.dialing >= p.maxDialing {
		return false
	}
	// Where the connections are the tighter limit, that is the one to name.
	if most := p.config.PendingDials; most > 0 && most < cmp.Or(p.config.Connections, most+1) && p.dialing >= w.shareOf(most) {
		p.waits.bind(p.config.PendingDialsLimit, most, "DHT dials at a time", now)
		return false
	}
	var found bool
	if w.evicted, found = p.findRoom(w, now); !found {
		return false
	}
	if w.evicted != nil {
		p.beginClose(w.evicted)
		p.unhold(w.evicted) // The waiter closes it before it dials.
	}
	p.rate.dialed(now, w)
	p.unhold(s) // It may have been reclaimed while the session waited.
	p.held++
	p.dialing++
	delete(p.lent, s.id)
	s.held, s.change, w.dials = true, &change{done: make(chan struct{})}, true
	w.wake()
	return true
}

// findRoom reports whether a waiter may dial, and what has to be closed first.
func (p *Pool) findRoom(w *waiter, now time.Time) (evict *server, found bool) {
	// The rest of the node keeps a quarter of a hard limit free for itself, and
	// the pool is sure of another quarter.
	room := p.host.Room()
	free, quarter := room.Free-p.dialing, max(1, room.Size/4)
	short := now.Before(p.shortUntil)
	tight := room.Limit != "" && (free <= 0 || free <= quarter && p.held >= quarter)
	full := p.full()
	switch {
	case tight:
		p.waits.bind(room.Limit, room.Size, "connections", now)
	case full && p.config.ConnectionsLimit != "":
		p.waits.bind(p.config.ConnectionsLimit, p.config.Connections, "connections", now)
	}
	if !w.urgent && p.config.Connections > 0 && p.busy() >= w.shareOf(p.config.Connections) {
		return nil, false
	}
	if !tight && !full && !short {
		return nil, true
	}
	if !full && (tight && p.held < quarter || p.held == 0) {
		evict = p.spareOfOthers()
	}
	if evict == nil {
		evict = p.spare(w, now)
	}
	// With nothing to wait for, the dial is tried, and the host's refusal reported.
	return evict, evict != nil || p.held == 0 || !tight && !p.full()
}

func (p *Pool) full() bool { return p.config.Connections > 0 && p.held >= p.config.Connections }

func (p *Pool) busy() (n int) {
	for _, s := range p.servers {
		if s.held && s.users > 0 {
			n++
		}
	}
	return n
}

func (p *Pool) noteShortage(err error) {
	now := time.Now()
	p.maxDialing, p.shortUntil = max(1, p.dialing), now.Add(shortageTime)
	p.waits.refused(err, now)
}

// schedule sets the one timer, which runs only while there is something to watch.
func (p *Pool) schedule(after time.Duration) {
	switch {
	case len(p.queue) == 0 && (p.closed || p.held+len(p.lent)+len(p.rate.servers) == 0):
		if p.timer != nil {
			p.timer.Stop()
		}
	case p.timer == nil:
		p.timer = time.AfterFunc(after, p.tick)
	default:
		p.timer.Reset(after)
	}
}

func (p *Pool) tick() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if now := time.Now(); now.Sub(p.ticked) >= tickPeriod {
		p.ticked = now
		p.rate.forget(now)
		for _, s := range p.expired(now) {
			go p.disconnect(s)
		}
	}
	p.dispatch()
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
