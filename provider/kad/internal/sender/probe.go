package sender

import (
	"context"
	"errors"
	"slices"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/lookup"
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
	lookup *lookup.Lookup
}

func (e *batchSend) probeFor(gap keyspace.Prefix, since time.Time) *probe {
	if p := e.probes[gap]; p != nil && p.began.After(since) && !p.began.After(now()) {
		return p
	}
	p := &probe{gap: gap, began: now()}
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
	if p.lookup == nil {
		p.lookup = lookup.New(lookup.Options{Target: p.target.Position, Width: probeDepth, Settle: probeDepth, Concurrency: peermap.Reporters}, nil)
	}
	// Replies reach the look-up through the map, as do those of other probes.
	p.lookup.Offer(e.servers.Closest(p.target.Position, prompt, probeDepth))
	p.lookup.Offer(e.servers.Closest(p.target.Position, usable, probeDepth))
	judge := func(s *peermap.Server) lookup.Status {
		return lookup.Status{Excluded: !usable(s), Late: !prompt(s)}
	}
	ask, done := p.lookup.Next(judge)
	for _, s := range ask {
		e.ask(ctx, p, s)
	}
	if done {
		closest, _ := p.lookup.Closest(judge)
		e.servers.Settle(p.searched(closest[:min(len(closest), probeDepth)]), now())
		e.probed.Notify()
	}
}

func (e *batchSend) ask(ctx context.Context, p *probe, s *peermap.Server) {
	started := e.start(ctx, s, &session{find: &p.target}, func(err error) {
		switch {
		case err == nil:
			p.lookup.Answered(s.ID, nil, false)
		case ctx.Err() != nil || errors.Is(err, ErrLocal):
			p.lookup.Retract(s.ID)
		default:
			p.lookup.Failed(s.ID)
		}
		e.probed.Notify()
	})
	if !started {
		p.lookup.Retract(s.ID)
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
