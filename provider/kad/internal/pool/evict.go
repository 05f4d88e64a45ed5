package pool

import (
	"time"
)

func (s *server) idle() bool { return s.held && s.users == 0 && s.change == nil }

func (p *Pool) unhold(s *server) {
	if s.held {
		s.held = false
		p.held--
	}
}

// review gives up the place of a connection that is lost or has come to serve
// others, and forgets a server for which nothing is left. A shared connection is
// the connection manager's for good, since traffic has pauses.
func (p *Pool) review(s *server) {
	if s.change != nil {
		return
	}
	if s.held && s.users == 0 {
		if use := p.host.Use(s.id); use == Shared || !p.host.Connected(s.id) {
			p.unhold(s)
		} else if use == RoutingTable {
			p.unhold(s)
			p.lent[s.id] = true
			p.reclaim() // A server enters a full bucket in another's place.
		}
	}
	if !s.held && s.users == 0 {
		delete(p.servers, s.id)
	}
}

// expired begins to close the connections that nobody has needed for a while.
func (p *Pool) expired(now time.Time) (unwanted []*server) {
	p.reclaim()
	for _, s := range p.servers {
		p.review(s)
	}
	for _, s := range p.servers {
		if s.idle() && (p.closed || !s.keep && s.batch.Ended() && now.Sub(s.idleSince) >= idleTime) {
			unwanted = append(unwanted, s)
		}
	}
	for _, s := range unwanted {
		p.beginClose(s)
	}
	return unwanted
}

// reclaim takes the connections that the routing table has let go back into the
// budget. Unless a session has one, it counts as long idle, and is the first to close.
func (p *Pool) reclaim() {
	for id := range p.lent {
		use := p.host.Use(id)
		if s := p.servers[id]; s != nil && s.change != nil || use == RoutingTable && p.host.Connected(id) {
			continue
		}
		delete(p.lent, id)
		if use != Unused || !p.host.Connected(id) {
			continue
		}
		if s := p.server(id); !s.held {
			s.held = true
			p.held++
		}
	}
}

// spare returns the idle connection that is least likely to be needed again, or
// nil. A batch comes back to its servers when others turn out to be dead, so only
// an older batch takes their places. The others wait while another is at work.
func (p *Pool) spare(w *waiter, now time.Time) *server {
	for {
		var best *server
		for _, s := range p.servers {
			if s.idle() && (best == nil || s.sparesBefore(best)) {
				best = s
			}
		}
		if best == nil {
			return nil
		}
		wanted := !best.batch.Ended() && best.batch.Number-1 <= w.rank() && now.Sub(best.idleSince) < idleTime
		if wanted && !w.urgent && p.othersAtWork(w) {
			return nil
		}
		if p.review(best); best.held {
			return best
		}
	}
}

func (p *Pool) othersAtWork(w *waiter) bool {
	for _, s := range p.servers {
		if s.held && s.users > 0 && s.batch.Number != w.batch.Number {
			return true
		}
	}
	return false
}

func (s *server) sparesBefore(other *server) bool {
	switch ended := s.batch.Ended(); {
	case ended != other.batch.Ended():
		return ended
	case !ended && s.batch.Number != other.batch.Number:
		return s.batch.Number > other.batch.Number
	}
	return s.idleSince.Before(other.idleSince)
}

// spareOfOthers returns a connection to a DHT server that carries nothing, or
// nil. Under a low limit, the routing table alone would take all the room.
func (p *Pool) spareOfOthers() (spare *server) {
	for _, wanted := range []Use{Unused, RoutingTable} {
		for _, id := range p.host.Outbound() {
			if p.servers[id] == nil && p.host.Use(id) == wanted {
				return p.server(id)
			}
		}
	}
	return nil
}

// beginClose keeps sessions off a connection until disconnect has closed it. Its
// place is not free before then.
func (p *Pool) beginClose(s *server) {
	delete(p.lent, s.id)
	s.change = &change{done: make(chan struct{})}
}

func (p *Pool) disconnect(s *server) {
	p.host.Disconnect(s.id)
	p.mu.Lock()
	defer p.mu.Unlock()
	close(s.change.done)
	s.change = nil
	p.unhold(s)
	p.review(s)
	p.dispatch()
}
