// Package tree joins running routers into a node's routing. It wraps every
// router, so as to count its calls, filter its results and name it in errors,
// and it makes the provider's destinations of those that take announcements.
package tree

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/ipfs/go-cid"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/routers/internal/cache"
	"herald/routers/internal/finder"
)

// Tree sends each routing call to the router of its method.
type Tree struct {
	validator record.Validator
	nodes     []*node // children first
	methods   map[configschema.Method]*node
	leaves    []*leaf
	close     func() error
}

// Close closes every router, parents first. Close the provider before it.
func (t *Tree) Close() error { return t.close() }

// Bootstrap bootstraps every router.
func (t *Tree) Bootstrap(ctx context.Context) (err error) {
	for _, n := range t.nodes {
		if failure := n.router.Bootstrap(ctx); finder.Failed(failure) {
			err = errors.Join(err, &finder.RouterError{Router: n.config.Name, Cause: failure})
		}
	}
	return err
}

// FindProvidersAsync implements routing.Routing.
func (t *Tree) FindProvidersAsync(ctx context.Context, key cid.Cid, count int) <-chan peer.AddrInfo {
	return t.methods[configschema.FindProviders].FindProvidersAsync(ctx, key, count)
}

// FindPeer implements routing.Routing.
func (t *Tree) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	return t.methods[configschema.FindPeers].FindPeer(ctx, id)
}

// GetValue implements routing.Routing.
func (t *Tree) GetValue(ctx context.Context, key string, options ...routing.Option) ([]byte, error) {
	return t.methods[configschema.GetIPNS].GetValue(ctx, key, options...)
}

// SearchValue implements routing.Routing. It returns at the first record.
func (t *Tree) SearchValue(ctx context.Context, key string, options ...routing.Option) (<-chan []byte, error) {
	return t.methods[configschema.GetIPNS].SearchValue(ctx, key, options...)
}

// PutValue implements routing.Routing.
func (t *Tree) PutValue(ctx context.Context, key string, value []byte, options ...routing.Option) error {
	err := t.methods[configschema.PutIPNS].PutValue(ctx, key, value, options...)
	t.forget(key)
	if strings.HasPrefix(key, "/pk/") && errors.Is(err, routing.ErrNotSupported) {
		return nil // only DHTs store public keys, and the IPNS record holds a copy
	}
	return t.explain(configschema.PutIPNS, err)
}

// forget drops a record from every cache, since put-ipns need not pass the
// caches of get-ipns.
func (t *Tree) forget(key string) {
	for _, n := range t.nodes {
		if c, ok := n.router.(*cache.Cache); ok {
			c.Forget(key)
		}
	}
}

// Provide announces one key now, without the provider.
func (t *Tree) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	return t.explain(configschema.Provide, t.methods[configschema.Provide].Provide(ctx, key, announce))
}

func (t *Tree) explain(method configschema.Method, err error) error {
	if finder.Unsupported(err) {
		return fmt.Errorf("no router under Routing.Methods.%s supports it: %w", method, err)
	}
	if errors.Is(err, routing.ErrNotSupported) {
		return fmt.Errorf("Routing.Methods.%s is switched off by router %q: %w", method, t.methods[method].config.Name, err)
	}
	return err
}
