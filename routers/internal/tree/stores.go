package tree

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/routers/internal/finder"
)

// Store is a router at which put-ipns or get-ipns ends, for a caller that deals
// with each such router by itself. Its calls keep to the router's Timeout, and
// their errors do not repeat its name.
type Store struct {
	Name string
	// Put is nil unless put-ipns reaches the router.
	Put func(ctx context.Context, key string, value []byte) error
	// Get returns the router's newest valid record, or nil if it has none. A router
	// that only put-ipns reaches can be asked too.
	Get func(ctx context.Context, key string) ([]byte, error)
}

// Stores lists the routers at which put-ipns or get-ipns ends.
func (t *Tree) Stores() (stores []Store) {
	for _, n := range t.topDown() {
		writes, reads := n.meters[configschema.PutIPNS] != nil, n.meters[configschema.GetIPNS] != nil
		if len(n.children) > 0 || n.switchedOff() || !writes && !reads {
			continue
		}
		store := Store{Name: n.config.Name, Get: n.newest}
		if writes {
			store.Put = func(ctx context.Context, key string, value []byte) error {
				ctx, cancel := n.withTimeout(ctx, configschema.PutIPNS)
				defer cancel()
				defer t.forget(key)
				return withoutName(n.PutValue(ctx, key, value))
			}
		}
		stores = append(stores, store)
	}
	return stores
}

func (n *node) withTimeout(ctx context.Context, method configschema.Method) (context.Context, context.CancelFunc) {
	use, _ := n.config.Use(method)
	return finder.WithTimeout(ctx, use.Timeout)
}

func (n *node) newest(ctx context.Context, key string) (newest []byte, err error) {
	ctx, cancel := n.withTimeout(ctx, configschema.GetIPNS)
	defer cancel()
	query, keep := finder.Query{Key: key}, func(value []byte) { newest = value }
	switch {
	case n.meters[configschema.GetIPNS] != nil:
		err = n.Values(ctx, query, keep)
	case n.config.Serves(configschema.GetIPNS):
		_, err = n.validValues(ctx, query, keep)
	}
	if newest != nil || errors.Is(err, routing.ErrNotFound) {
		return newest, nil
	}
	return nil, withoutName(err)
}
