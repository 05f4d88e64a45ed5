package sender

import (
	"context"
	"errors"
	"slices"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

// probeDepth is how many of the servers closest to a gap are asked before it
// is taken that nobody knows more. Each holds another sample of a full bucket.
const probeDepth = 4

// probe is a look-up aimed at one gap in the map.
type probe struct {
	gap   keyspace.Prefix
	began time.Time
	// target has no hash while it is being searched for.
	target keyspace.Key
	// asked holds each server's count of revivals when it was asked.
	asked    map[*peermap.Server]int
	awaiting map[*peermap.Server]bool
}

func (e *batchSend) probeFor(gap keyspace.Prefix, since time.Time) *probe {
	if p := e.probes[gap]; p != nil && p.began.After(since) && !p.began.After(now()) {
		return p
	}
	p := &probe{gap: gap, began: now(), asked: map[*peermap.Server]int{}, awaiting: map[*peermap.Server]bool{}}
	e.probes[gap] = p
	// Aiming at a key spares exploring the parts of a large gap that have none.
	if inside := e.Keys[keyspace.Search(e.Keys, gap.First):keyspace.Search(e.Keys, gap.Last())]; len(inside) > 0 {
		p.target = inside[len(inside)/2]
		p.target.Hash = slices.Clone(p.target.Hash)
		return p
	}
	if s := e.servers.Landmark(gap); s != nil && (gap.Contains(s.Position) || gap.Depth > keyspace.MaxAim) {
		p.target = keyspace.Key{Position: s.Position, Hash: []byte(s.ID)}
		return p
	}
	go func() { // too slow to do under the lock
		target := keyspace.Aim(gap.First.Prefix(min(gap.Depth, keyspace.MaxAim)))
		e.mu.Lock()
		defer e.mu.Unlock()
		p.target = target
		e.probed.Notify()
	}()
	return p
}

// explore asks the servers closest to a gap, as many at a time as it takes to
// cover it.
func (e *batchSend) explore(ctx context.Context, p *probe, usable, prompt peermap.Filter) {
	if p.target.Hash == nil {
		return
	}
	closest := e.servers.Closest(p.target.Position, prompt, probeDepth)
	if len(closest) < probeDepth { // too few to do without the overdue
		closest = e.servers.Closest(p.target.Position, usable, probeDepth)
	}
	awaited, exhausted := 0, true
	for _, s := range closest {
		if revivals, asked := p.asked[s]; asked && revivals == s.Revivals && !p.awaiting[s] {
			continue
		}
		exhausted = false
		if awaited == peermap.Reporters {
			break
		}
		if !p.awaiting[s] {
			e.ask(ctx, p, s)
		}
		if prompt(s) {
			awaited++
		}
	}
	if exhausted {
		e.servers.Settle(p.searched(closest), now())
		e.probed.Notify()
	}
}

func (e *batchSend) ask(ctx context.Context, p *probe, s *peermap.Server) {
	started := e.start(ctx, s, &session{find: &p.target}, func(err error) {
		delete(p.awaiting, s)
		if err != nil && (ctx.Err() != nil || errors.Is(err, ErrLocal)) {
			delete(p.asked, s)
		}
		e.probed.Notify()
	})
	if started {
		p.asked[s], p.awaiting[s] = s.Revivals, true
	}
}

// searched returns the part of the gap whose servers have all been asked.
func (p *probe) searched(closest []*peermap.Server) keyspace.Prefix {
	if len(closest) < probeDepth || !p.gap.Contains(p.target.Position) {
		return p.gap
	}
	depth := closest[len(closest)-1].Position.Shared(p.target.Position) + 1
	return p.target.Position.Prefix(min(max(depth, p.gap.Depth), keyspace.Bits))
}
