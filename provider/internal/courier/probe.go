package courier

import (
	"context"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/peermap"
)

// probeDepth is how many of the servers closest to a gap are asked before it
// is taken that nobody knows more. Each holds another sample of a full bucket.
const probeDepth = 4

// probe is a look-up aimed at one gap in the map.
type probe struct {
	gap    keyspace.Prefix
	target keyspace.Key
	// asked holds each server's count of revivals when it was asked.
	asked    map[*peermap.Server]int
	awaiting map[*peermap.Server]bool
}

// explore asks the servers closest to a gap, as many at a time as it takes to
// vouch for it. It returns the probe if that needs a target first.
func (e *errand) explore(ctx context.Context, gap keyspace.Prefix, usable, prompt peermap.Filter, at time.Time) *probe {
	p := e.probes[gap]
	if p == nil {
		p = &probe{gap: gap, asked: map[*peermap.Server]int{}, awaiting: map[*peermap.Server]bool{}}
		e.probes[gap] = p
		if s := e.servers.Landmark(gap); s != nil && (gap.Contains(s.Position) || gap.Depth > keyspace.MaxAim) {
			p.target = keyspace.Key{Position: s.Position, Hash: []byte(s.ID)}
		}
	}
	if p.target.Hash == nil {
		if gap.Depth > keyspace.MaxAim { // and nobody is known at all
			e.servers.Settle(gap, at)
			return nil
		}
		return p
	}

	closest := e.servers.Closest(p.target.Position, prompt, probeDepth)
	if len(closest) < probeDepth { // too few to do without the doubted
		closest = e.servers.Closest(p.target.Position, usable, probeDepth)
	}
	awaited, exhausted := 0, true
	for _, s := range closest {
		if revivals, asked := p.asked[s]; asked && revivals == s.Revivals && !p.awaiting[s] {
			continue
		}
		exhausted = false
		if awaited == peermap.Witnesses {
			break
		}
		if !p.awaiting[s] && e.start(ctx, s, &trip{find: &p.target}, func() { delete(p.awaiting, s) }) {
			p.asked[s], p.awaiting[s] = s.Revivals, true
		}
		if prompt(s) {
			awaited++
		}
	}
	if exhausted {
		e.servers.Settle(p.searched(closest), at)
	}
	return nil
}

// searched returns the part of the gap whose servers have all been asked.
func (p *probe) searched(closest []*peermap.Server) keyspace.Prefix {
	if len(closest) < probeDepth || !p.gap.Contains(p.target.Position) {
		return p.gap
	}
	depth := closest[len(closest)-1].Position.Shared(p.target.Position) + 1
	return p.target.Position.Prefix(min(max(depth, p.gap.Depth), keyspace.Bits))
}
