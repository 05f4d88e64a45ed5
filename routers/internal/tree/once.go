package tree

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/internal/signal"
	"herald/routers/internal/finder"
)

// question is what two parents must agree on to share one call of a child.
type question struct {
	node       *node
	method     configschema.Method
	key, value string
	count      int
	search     bool
	// options cannot be compared, but groups hand on the slice that they got.
	options *routing.Option
}

// sharedCalls are the calls of routers with several parents that one call of the
// tree has caused. They travel in its context.
type sharedCalls struct {
	mu sync.Mutex
	// calls holds a *sharedCall of the method's type of result.
	calls map[question]any
}

type sharedCallsKey struct{}

// sharedCall runs for as long as any parent waits for it. sharedCalls.mu guards it.
type sharedCall[T any] struct {
	stop    context.CancelCauseFunc
	changed signal.Broadcast
	waiting int
	results []T
	done    bool
	partial bool
	err     error
}

// once makes a call on a router, unless another way through the tree has made
// it. Then it repeats that call's results and outcome.
func once[T any](ctx context.Context, n *node, q question, found func(T), run func(context.Context, func(T)) error) error {
	shared, begun := ctx.Value(sharedCallsKey{}).(*sharedCalls)
	if !begun && len(n.children) > 0 {
		ctx = context.WithValue(ctx, sharedCallsKey{}, &sharedCalls{calls: map[question]any{}})
	}
	if !begun || n.parents < 2 || ctx.Err() != nil {
		return run(ctx, found)
	}
	q.node = n
	shared.mu.Lock()
	call, made := shared.calls[q].(*sharedCall[T])
	if !made {
		call = startShared(ctx, shared, run)
		shared.calls[q] = call
	}
	call.waiting++
	shared.mu.Unlock()

	passed, done := call.follow(ctx, shared, 0, found)
	if !done {
		if !call.leave(ctx, shared, q) {
			return n.leftEarly(ctx, passed > 0)
		}
		call.follow(context.WithoutCancel(ctx), shared, passed, found)
	}
	if call.partial {
		finder.MarkPartial(ctx)
	}
	return call.err
}

func startShared[T any](ctx context.Context, shared *sharedCalls, run func(context.Context, func(T)) error) *sharedCall[T] {
	ctx, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	ctx, partial := finder.WatchPartial(ctx)
	call := &sharedCall[T]{stop: stop}
	change := func(apply func()) {
		shared.mu.Lock()
		defer shared.mu.Unlock()
		apply()
		call.changed.Notify()
	}
	go func() {
		defer stop(nil)
		err := run(ctx, func(result T) { change(func() { call.results = append(call.results, result) }) })
		change(func() { call.done, call.partial, call.err = true, partial.Load(), err })
	}()
	return call
}

// follow passes on the results after those passed already, until the call or ctx ends.
func (c *sharedCall[T]) follow(ctx context.Context, shared *sharedCalls, passed int, found func(T)) (int, bool) {
	for {
		shared.mu.Lock()
		fresh, done, changed := c.results[passed:], c.done, c.changed.Next()
		shared.mu.Unlock()
		for _, result := range fresh {
			found(result)
		}
		if passed += len(fresh); done {
			return passed, true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return passed, false
		}
	}
}

// leave tells whether the parent was the last to wait. If so, the call ends for
// that parent's reason, and one that comes later, with more time, asks anew.
func (c *sharedCall[T]) leave(ctx context.Context, shared *sharedCalls, q question) (last bool) {
	shared.mu.Lock()
	defer shared.mu.Unlock()
	if c.waiting--; c.waiting == 0 && !c.done {
		delete(shared.calls, q)
		c.stop(context.Cause(ctx))
	}
	return c.waiting == 0 || c.done
}

// leftEarly is the outcome for a parent that gave up on a call which goes on.
func (n *node) leftEarly(ctx context.Context, answered bool) error {
	switch timeout := finder.TimedOut(ctx); {
	case answered:
		return nil
	case timeout != nil:
		return &finder.RouterError{Router: n.config.Name, Cause: timeout}
	}
	return ctx.Err()
}
