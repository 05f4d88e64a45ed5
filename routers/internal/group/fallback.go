package group

import (
	"context"
	"slices"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"herald/configschema"
	"herald/internal/meter"
	"herald/routers/internal/finder"
)

var log = logging.Logger("herald/routers")

// Fallback is a group that needs only one of its members.
type Fallback struct {
	group
	skipAfter     int
	probeInterval time.Duration

	mu     sync.Mutex
	health map[duty]health
}

// duty is one member's work for one method: a router may serve look-ups well and
// refuse writes.
type duty struct {
	member *Member
	method configschema.Method
}

type health struct {
	failures int // in a row
	probeAt  time.Time
}

// NewFallback returns a group that skips a member after skipAfter failures in a
// row, but for one call each probeInterval.
func NewFallback(config Config, skipAfter int, probeInterval time.Duration) *Fallback {
	g := &Fallback{group: group{Config: config}, skipAfter: skipAfter, probeInterval: probeInterval, health: map[duty]health{}}
	g.Routing, g.strategy = finder.Over(g), g.anyOf
	return g
}

// anyOf fails only if no member could say yes or no. The skipped members are the
// last resort.
func (g *Fallback) anyOf(ctx context.Context, c call, members []*Member) (v verdict) {
	try := g.firstAnswer
	if c.writes() {
		try = g.everyone
	}
	var skipped []*Member
	settled := try(ctx, c, members, &v, func(m *Member) bool {
		admitted := g.admit(duty{m, c.method})
		if !admitted {
			skipped = append(skipped, m)
		}
		return admitted
	})
	if settled || try(ctx, c, skipped, &v, func(*Member) bool { return true }) {
		v.ignored = v.ignored || len(v.failures) > 0 || len(skipped) > 0
		v.failures = nil
	}
	return v
}

func (g *Fallback) firstAnswer(ctx context.Context, c call, members []*Member, v *verdict, admit func(*Member) bool) (settled bool) {
	for _, m := range members {
		if v.answered || ctx.Err() != nil {
			break
		}
		if admit(m) {
			o := c.on(ctx, m)
			g.note(ctx, duty{m, c.method}, o)
			v.add(m, o)
			settled = settled || o.answered || o.failure == nil && o.unsupported == nil && ctx.Err() == nil
		}
	}
	return settled
}

// everyone writes to all members, since a reader may fall back on any of them.
func (g *Fallback) everyone(ctx context.Context, c call, members []*Member, v *verdict, admit func(*Member) bool) (settled bool) {
	members = slices.DeleteFunc(slices.Clone(members), func(m *Member) bool { return !admit(m) })
	outcomes, finished := askAll(ctx, c, members)
	for range members {
		i := <-finished
		g.note(ctx, duty{members[i], c.method}, outcomes[i])
	}
	for i, m := range members {
		v.add(m, outcomes[i])
	}
	return v.answered
}

func (g *Fallback) admit(d duty) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	h := g.health[d]
	if h.failures < g.skipAfter {
		return true
	}
	if time.Now().Before(h.probeAt) {
		return false
	}
	h.probeAt = time.Now().Add(g.probeInterval)
	g.health[d] = h
	return true
}

func (g *Fallback) note(ctx context.Context, d duty, o outcome) {
	if !o.answered && o.failure == nil && ctx.Err() != nil {
		return // called off
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	failures := g.health[d].failures
	if o.failure == nil {
		delete(g.health, d)
		if failures >= g.skipAfter {
			meter.Of(d.member.Router, d.method).Skip(-1)
			log.Infof("router %q serves %s again", d.member.Name, d.method)
		}
		return
	}
	g.health[d] = health{failures + 1, time.Now().Add(g.probeInterval)}
	if failures+1 == g.skipAfter {
		meter.Of(d.member.Router, d.method).Skip(1)
		log.Warnf("%s skips a router until it works again: %v", d.method, o.failure)
	}
}
