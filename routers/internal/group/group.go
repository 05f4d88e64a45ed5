// Package group has the routers that consult several others.
//
// They replace those of go-libp2p-routing-helpers, which have no group timeout,
// repeat providers, take the fastest record and lose the errors of channels.
package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/internal/signal"
	"herald/routers/internal/finder"
)

// Member is a router as its group calls it.
type Member struct {
	Name                  string
	Router                routing.Routing
	Serves                func(configschema.Method) bool
	Timeout, ExecuteAfter time.Duration
	IgnoreErrors          bool
	// Unawaited members are not waited for once another has finished with a record.
	Unawaited bool
	// Answered, unless nil, is set when the member finds a result or takes a write.
	Answered *atomic.Bool
}

// Config is what all kinds of group have.
type Config struct {
	Members []Member
	// Timeout bounds a whole call; 0 means no bound.
	Timeout time.Duration
	// RecordWait is how long the others may look for a newer record once a
	// member has finished with one.
	RecordWait time.Duration
}

// call is one routing call, ready to be made on any member.
type call struct {
	method configschema.Method
	// streams is set for the look-ups whose results Kubo takes from a channel. Stock
	// sees no failure in those, so a sequence goes on after one.
	streams bool
	ask     func(context.Context, routing.Routing) (answered bool, err error)
}

func (c call) writes() bool {
	return c.method == configschema.Provide || c.method == configschema.PutIPNS
}

// outcome is how a call on one member ended. With no field set, the member
// had no answer, abstained or was called off.
type outcome struct {
	answered bool
	failure  error
	// unsupported is set if the member abstained because of its server.
	unsupported error
}

// on makes the call on a member, keeping to its ExecuteAfter and Timeout.
func (c call) on(ctx context.Context, m *Member) outcome {
	if !signal.Sleep(ctx, m.ExecuteAfter) {
		if timeout := finder.TimedOut(ctx); timeout != nil {
			return outcome{failure: &finder.RouterError{Router: m.Name, Cause: fmt.Errorf("not asked, as its group %w", timeout)}}
		}
		return outcome{}
	}
	bounded, cancel := finder.WithTimeout(ctx, m.Timeout)
	defer cancel()
	answered, err := c.ask(bounded, m.Router)
	if answered && m.Answered != nil {
		m.Answered.Store(true)
	}
	if finder.Unsupported(err) {
		return outcome{unsupported: err}
	}
	if _, named := errors.AsType[*finder.RouterError](err); !finder.Failed(err) || !named && ctx.Err() != nil {
		err = nil
	}
	return outcome{answered: answered, failure: err}
}

// verdict adds up outcomes.
type verdict struct {
	answered bool
	// ignored tells that a member's failure does not count against the group.
	ignored     bool
	failures    []error
	unsupported error
}

func (v *verdict) add(m *Member, o outcome) {
	v.answered, v.unsupported = v.answered || o.answered, cmp.Or(v.unsupported, o.unsupported)
	if o.failure != nil && m.IgnoreErrors {
		v.ignored = true
	} else if o.failure != nil && !v.has(o.failure) {
		v.failures = append(v.failures, o.failure)
	}
}

// has tells whether a failure has come already, by another way to the same router.
func (v *verdict) has(failure error) bool {
	return slices.ContainsFunc(v.failures, func(known error) bool { return known.Error() == failure.Error() })
}

// group turns routing calls into calls for a strategy.
type group struct {
	finder.Routing
	Config
	strategy func(ctx context.Context, c call, members []*Member) verdict
}

// Close has nothing to do: no work outlives a call.
func (*group) Close() error { return nil }

func (g *group) run(ctx context.Context, c call) error {
	var members []*Member
	for i := range g.Members {
		if m := &g.Members[i]; m.Serves(c.method) {
			members = append(members, m)
		}
	}
	bounded, cancel := finder.WithTimeout(ctx, g.Timeout)
	defer cancel()
	switch v := g.strategy(bounded, c, members); {
	case len(v.failures) > 0:
		return errors.Join(v.failures...)
	case !c.writes():
		if v.ignored {
			finder.MarkPartial(ctx)
		}
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case !v.answered && !v.ignored && bounded.Err() == nil:
		return cmp.Or(v.unsupported, routing.ErrNotSupported)
	}
	return nil
}

// read runs a look-up, passing on the results of all members one at a time.
func read[T any](ctx context.Context, g *group, c call, found func(T), ask func(context.Context, finder.Finder, func(T)) error) error {
	var mu sync.Mutex
	c.ask = func(ctx context.Context, router routing.Routing) (answered bool, err error) {
		err = ask(ctx, finder.Of(router), func(result T) {
			answered = true
			mu.Lock()
			defer mu.Unlock()
			found(result)
		})
		return answered, err
	}
	return g.run(ctx, c)
}

func (g *group) Providers(ctx context.Context, key cid.Cid, count int, found func(peer.AddrInfo)) error {
	return read(ctx, g, call{method: configschema.FindProviders, streams: true}, found, func(ctx context.Context, s finder.Finder, found func(peer.AddrInfo)) error {
		return s.Providers(ctx, key, count, found)
	})
}

func (g *group) Peer(ctx context.Context, id peer.ID, found func(peer.AddrInfo)) error {
	return read(ctx, g, call{method: configschema.FindPeers}, found, func(ctx context.Context, s finder.Finder, found func(peer.AddrInfo)) error {
		return s.Peer(ctx, id, found)
	})
}

func (g *group) Values(ctx context.Context, query finder.Query, found func([]byte)) error {
	return read(ctx, g, call{method: configschema.GetIPNS, streams: query.Search}, found, func(ctx context.Context, s finder.Finder, found func([]byte)) error {
		return s.Values(ctx, query, found)
	})
}

func (g *group) PutValue(ctx context.Context, key string, value []byte, options ...routing.Option) error {
	return g.run(ctx, call{method: configschema.PutIPNS, ask: func(ctx context.Context, router routing.Routing) (bool, error) {
		err := router.PutValue(ctx, key, value, options...)
		return err == nil, err
	}})
}

func (g *group) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	return g.run(ctx, call{method: configschema.Provide, ask: func(ctx context.Context, router routing.Routing) (bool, error) {
		err := router.Provide(ctx, key, announce)
		return err == nil, err
	}})
}

// linger is how long a call goes on after a member has finished with an answer.
// Unless bounded, it goes on to the end.
func (g *group) linger(method configschema.Method) (wait time.Duration, bounded bool) {
	if method == configschema.GetIPNS {
		return g.RecordWait, true
	}
	return 0, method == configschema.FindPeers
}
