package lookup

import "herald/provider/kad/internal/peermap"

// path is one of several that share no server, as in S/Kademlia. A server that
// names its accomplices captures one path, and not the look-up.
type path struct {
	servers candidates
	asked   int
}

// deal hands out the seeds in turn, so that each path starts equally close.
func (l *Lookup) deal() {
	for i := range l.Paths {
		p := &path{}
		for at := i; at < len(l.all); at += l.Paths {
			p.servers.add(l.all[at])
		}
		l.paths = append(l.paths, p)
	}
	l.budget += l.Paths * maxRounds
}

// advancePaths returns the servers to ask, and whether any path is still open.
// Once none is, the look-up goes on with all that they found.
func (l *Lookup) advancePaths() (ask []*peermap.Server, open bool) {
	for _, p := range l.paths {
		next, pathOpen := l.advance(p)
		if next != nil {
			next.askedBy = p
			p.asked++
			ask = append(ask, l.claim([]*candidate{next})...)
		}
		open = open || pathOpen
	}
	if !open {
		l.paths = nil
	}
	return ask, open
}

// advance keeps one request in flight on a path, late ones aside.
func (l *Lookup) advance(p *path) (next *candidate, open bool) {
	quota, closest := l.Quota, 0
	for _, c := range p.servers {
		taken := c.state != unasked && c.askedBy != p
		if taken || c.state == unasked && p.asked == maxRounds || !l.look(c) || !c.hopeful() || !quota.Take(c.Server) {
			continue
		}
		if c.state == waiting {
			return nil, true
		}
		if c.state == unasked && next == nil {
			next = c
		}
		if closest++; closest == l.Resiliency {
			break
		}
	}
	return next, next != nil
}
