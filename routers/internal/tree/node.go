package tree

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/internal/meter"
	"herald/internal/putwatch"
	"herald/routers/internal/finder"
)

var log = logging.Logger("herald/routers")

// node is a router as the tree and its parents call it.
type node struct {
	finder.Routing
	config    *configschema.Router
	router    Router
	children  []*node
	validator record.Validator
	// parents counts the places at which groups list the router.
	parents int
	// swept tells whether the router is a DHT that the provider sweeps.
	swept func() bool
	// meters has an entry for each method that reaches the router and that it serves.
	meters map[configschema.Method]*meter.Meter
}

func newNode(config *configschema.Router, validator record.Validator) *node {
	n := &node{config: config, validator: validator, meters: map[configschema.Method]*meter.Meter{}}
	n.Routing = finder.Over(n)
	for _, use := range config.Uses {
		n.meters[use.Method] = new(meter.Meter)
	}
	return n
}

// Meter implements meter.Metered.
func (n *node) Meter(method configschema.Method) *meter.Meter { return n.meters[method] }

// call accounts for one call. Run says whether it got anywhere: a Timeout that
// ends a look-up with results is its bound, not a failure.
func (n *node) call(ctx context.Context, method configschema.Method, run func() (answered bool, err error)) error {
	m := n.meters[method]
	if m == nil {
		return routing.ErrNotSupported
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	began := time.Now()
	answered, err := run()
	_, named := errors.AsType[*finder.RouterError](err)
	switch timeout := finder.TimedOut(ctx); {
	case ctx.Err() == nil || named:
	case answered:
		err = nil
	case timeout != nil:
		err = timeout
	default:
		m.Abandoned(time.Since(began))
		return ctx.Err()
	}
	if !finder.Failed(err) && (named || !finder.Unsupported(err)) {
		m.Done(time.Since(began), nil)
		return err
	}
	m.Done(time.Since(began), err)
	if named {
		return err
	}
	log.Debugf("router %q: %s: %v", n.config.Name, method, err)
	return &finder.RouterError{Router: n.config.Name, Cause: err}
}

func (n *node) Providers(ctx context.Context, key cid.Cid, count int, found func(peer.AddrInfo)) error {
	q := question{method: configschema.FindProviders, key: key.KeyString(), count: count}
	return once(ctx, n, q, found, func(ctx context.Context, found func(peer.AddrInfo)) error {
		ctx, full := context.WithCancel(ctx)
		defer full()
		return n.call(ctx, q.method, func() (answered bool, err error) {
			err = finder.Of(n.router).Providers(ctx, key, count, finder.Distinct(count, full, noting(&answered, found)))
			return answered, err
		})
	})
}

func (n *node) Peer(ctx context.Context, id peer.ID, found func(peer.AddrInfo)) error {
	q := question{method: configschema.FindPeers, key: string(id)}
	return once(ctx, n, q, found, func(ctx context.Context, found func(peer.AddrInfo)) error {
		return n.call(ctx, q.method, func() (answered bool, err error) {
			err = finder.Of(n.router).Peer(ctx, id, noting(&answered, found))
			return answered, err
		})
	})
}

// noting sets answered at the first result.
func noting[T any](answered *bool, found func(T)) func(T) {
	return func(result T) {
		*answered = true
		found(result)
	}
}

func (n *node) Values(ctx context.Context, query finder.Query, found func([]byte)) error {
	q := question{method: configschema.GetIPNS, key: query.Key, search: query.Search}
	if len(query.Options) > 0 {
		q.options = &query.Options[0]
	}
	return once(ctx, n, q, found, func(ctx context.Context, found func([]byte)) error {
		return n.call(ctx, q.method, func() (bool, error) { return n.validValues(ctx, query, found) })
	})
}

// validValues passes on ever newer records. An invalid one is a failure, unless
// there is a valid one too.
func (n *node) validValues(ctx context.Context, query finder.Query, found func([]byte)) (answered bool, err error) {
	var invalid error
	pass := noting(&answered, finder.Newer(n.validator, query.Key, found))
	err = finder.Of(n.router).Values(ctx, query, func(value []byte) {
		switch problem := n.validator.Validate(query.Key, value); {
		case problem == nil:
			pass(value)
		case !errors.Is(problem, ipns.ErrExpiredRecord):
			invalid = fmt.Errorf("returned an invalid record: %w", problem)
		}
	})
	if err == nil && !answered {
		err = invalid
	}
	return answered, err
}

func (n *node) PutValue(ctx context.Context, key string, value []byte, options ...routing.Option) error {
	if n.leftToSweep(ctx) {
		return routing.ErrNotSupported
	}
	ctx = putwatch.To(ctx, n.config.Name)
	q := question{method: configschema.PutIPNS, key: key, value: string(value)}
	return once(ctx, n, q, nil, func(ctx context.Context, _ func(struct{})) error {
		err := n.write(ctx, q.method, func() error { return n.router.PutValue(ctx, key, value, options...) })
		putwatch.Report(ctx, withoutName(err))
		return err
	})
}

func (n *node) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	q := question{method: configschema.Provide, key: key.KeyString()}
	return once(ctx, n, q, nil, func(ctx context.Context, _ func(struct{})) error {
		return n.write(ctx, q.method, func() error { return n.router.Provide(ctx, key, announce) })
	})
}

func (n *node) write(ctx context.Context, method configschema.Method, run func() error) error {
	return n.call(ctx, method, func() (bool, error) {
		err := run()
		return err == nil, err
	})
}

// withoutName is for those who show an error under the router's name already.
func withoutName(err error) error {
	if named, ok := errors.AsType[*finder.RouterError](err); ok {
		return named.Cause
	}
	return err
}
