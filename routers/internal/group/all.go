package group

import (
	"context"
	"slices"
	"time"

	"herald/routers/internal/finder"
)

// All is a group in which every member counts.
type All struct{ group }

// Parallel returns a group that asks its members at once.
func Parallel(config Config) *All {
	g := &All{group{Config: config}}
	g.Routing, g.strategy = finder.Over(g), g.together
	return g
}

// Sequential returns a group that asks its members in order. The failure of one
// without IgnoreErrors stops it, except in a search for providers or records.
func Sequential(config Config) *All {
	g := &All{group{Config: config}}
	g.Routing, g.strategy = finder.Over(g), g.inOrder
	return g
}

func (g *All) together(ctx context.Context, c call, members []*Member) (v verdict) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	began := time.Now()
	outcomes, finished := askAll(ctx, c, members)

	wait, bounded := g.linger(c.method)
	running := slices.Clone(members)
	var deadline time.Time
	for range members {
		i := <-finished
		running[i] = nil
		if bounded && outcomes[i].answered && deadline.IsZero() {
			deadline = time.Now().Add(wait)
			defer time.AfterFunc(wait, stop).Stop()
		}
		worthWaiting := func(m *Member) bool { return m != nil && !m.Unawaited && began.Add(m.ExecuteAfter).Before(deadline) }
		if !deadline.IsZero() && !slices.ContainsFunc(running, worthWaiting) {
			stop()
		}
	}
	for i, m := range members {
		v.add(m, outcomes[i])
	}
	return v
}

// askAll starts the call on every member. An outcome is set once its index has
// come through finished.
func askAll(ctx context.Context, c call, members []*Member) (outcomes []outcome, finished chan int) {
	outcomes, finished = make([]outcome, len(members)), make(chan int, len(members))
	for i, m := range members {
		go func() {
			outcomes[i] = c.on(ctx, m)
			finished <- i
		}()
	}
	return outcomes, finished
}

func (g *All) inOrder(ctx context.Context, c call, members []*Member) (v verdict) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	wait, bounded := g.linger(c.method)
	for _, m := range members {
		hadAnswer := v.answered
		if hadAnswer && !c.writes() && ctx.Err() != nil {
			break // a bound that ends a look-up with results fails nobody who was not asked
		}
		v.add(m, c.on(ctx, m))
		if len(v.failures) > 0 && (!c.streams || ctx.Err() != nil) || bounded && v.answered && wait == 0 {
			break
		}
		if bounded && v.answered && !hadAnswer {
			defer time.AfterFunc(wait, stop).Stop()
		}
	}
	return v
}
