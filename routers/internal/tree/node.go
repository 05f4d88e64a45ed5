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
	if !finder.Failed(err) {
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
	ctx, full := context.WithCancel(ctx)
	defer full()
	return n.call(ctx, configschema.FindProviders, func() (answered bool, err error) {
		err = finder.Of(n.router).Providers(ctx, key, count, finder.Distinct(count, full, func(info peer.AddrInfo) {
			answered = true
			found(info)
		}))
		return answered, err
	})
}

func (n *node) Peer(ctx context.Context, id peer.ID, found func(peer.AddrInfo)) error {
	return n.call(ctx, configschema.FindPeers, func() (answered bool, err error) {
		err = finder.Of(n.router).Peer(ctx, id, func(info peer.AddrInfo) {
			answered = true
			found(info)
		})
		return answered, err
	})
}

func (n *node) Values(ctx context.Context, query finder.Query, found func([]byte)) error {
	return n.call(ctx, configschema.GetIPNS, func() (answered bool, err error) {
		var invalid error
		pass := finder.Newer(n.validator, query.Key, found)
		err = finder.Of(n.router).Values(ctx, query, func(value []byte) {
			switch problem := n.validator.Validate(query.Key, value); {
			case problem == nil:
				answered = true
				pass(value)
			case !errors.Is(problem, ipns.ErrExpiredRecord):
				invalid = fmt.Errorf("returned an invalid record: %w", problem)
			}
		})
		if err == nil && !answered {
			err = invalid
		}
		return answered, err
	})
}

func (n *node) PutValue(ctx context.Context, key string, value []byte, options ...routing.Option) error {
	if n.leftToSweep(ctx) {
		return routing.ErrNotSupported
	}
	return n.write(ctx, configschema.PutIPNS, func() error { return n.router.PutValue(ctx, key, value, options...) })
}

func (n *node) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	return n.write(ctx, configschema.Provide, func() error { return n.router.Provide(ctx, key, announce) })
}

func (n *node) write(ctx context.Context, method configschema.Method, run func() error) error {
	return n.call(ctx, method, func() (bool, error) {
		err := run()
		return err == nil, err
	})
}
