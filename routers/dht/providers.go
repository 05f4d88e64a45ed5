package dht

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"
)

const (
	// bulkWorkers is the number of keys that ProvideMany has under way.
	bulkWorkers = 8
	// maxProviders bounds what servers can make a look-up with no count remember.
	maxProviders = 10_000
)

// Provide implements routing.ContentRouting. Unlike kad-dht's, it fails if the
// record went to no server.
func (r *router) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := r.kad.Provide(ctx, key, false); err != nil || !announce {
		return err
	}
	return r.announce(ctx, key.Hash(), nil)
}

// ProvideMany serves Kubo's legacy provider. One key's failure stops no other.
func (r *router) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	var workers errgroup.Group
	workers.SetLimit(bulkWorkers)
	for _, key := range keys {
		if ctx.Err() != nil {
			break
		}
		workers.Go(func() error {
			if err := r.kad.Provide(ctx, cid.NewCidV1(cid.Raw, key), false); err != nil {
				return err
			}
			return r.announce(ctx, key, r.crawledClosest(string(key), r.bucketSize))
		})
	}
	if err := workers.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// announce sends a provider record to the servers given, or else to the closest.
func (r *router) announce(ctx context.Context, key multihash.Multihash, servers []peer.ID) (err error) {
	self := peer.AddrInfo{ID: r.env.Host.ID(), Addrs: r.kad.FilteredAddrs()}
	if len(self.Addrs) == 0 {
		return fmt.Errorf("the node has no address that %s accepts", r.protocol)
	}
	send := func(ctx context.Context, server peer.ID) error {
		return r.messenger.PutProviderAddrs(ctx, server, key, self)
	}
	if len(servers) > 0 {
		return r.storeOn(ctx, servers, send)
	}
	return r.storeOnClosest(ctx, string(key), send)
}

// storeOnClosest uses the servers found even if the look-up timed out, but says so.
func (r *router) storeOnClosest(ctx context.Context, key string, send func(context.Context, peer.ID) error) error {
	servers, err := r.GetClosestPeers(ctx, key)
	switch {
	case err == nil:
		return r.storeOn(ctx, servers, send)
	case errors.Is(err, errQueryTimeout):
		ctx, cancel := context.WithTimeout(ctx, r.queryTimeout)
		defer cancel()
		_ = r.storeOn(ctx, servers, send)
	}
	return err
}

// storeOn fails only if send fails for every server.
func (r *router) storeOn(ctx context.Context, servers []peer.ID, send func(context.Context, peer.ID) error) error {
	if len(servers) == 0 {
		return fmt.Errorf("no server of %s answered", r.protocol)
	}
	errs := make([]error, len(servers))
	var sending sync.WaitGroup
	for i, server := range servers {
		sending.Go(func() {
			bounded, cancel := context.WithTimeout(ctx, requestTimeout)
			defer cancel()
			if errs[i] = send(bounded, server); errs[i] != nil && ctx.Err() == nil && !r.connected(server) {
				r.atlas.forget(server)
			}
		})
	}
	sending.Wait()
	if slices.Contains(errs, nil) {
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return fmt.Errorf("none of %d servers of %s took the record: %w", len(servers), r.protocol, errs[0])
}

// FindProvidersAsync implements routing.ContentRouting.
func (r *router) FindProvidersAsync(ctx context.Context, key cid.Cid, count int) <-chan peer.AddrInfo {
	if count <= 0 || count > maxProviders {
		count = maxProviders
	}
	out := make(chan peer.AddrInfo)
	started := r.providers && key.Defined() && r.spawn(func(context.Context) {
		defer close(out)
		ctx, end := r.beginLookup(ctx)
		defer end()
		silence, found := r.listen(), false
		emit := func(provider peer.AddrInfo) {
			found = true
			select {
			case out <- provider:
			case <-ctx.Done():
			}
		}
		if r.walksItself() {
			r.walkToProviders(ctx, key.Hash(), count, emit)
		} else {
			for provider := range r.kad.FindProvidersAsync(ctx, key, count) {
				emit(provider)
			}
		}
		if found || ctx.Err() != nil {
			reportFailure(ctx, context.Cause(ctx))
		} else {
			reportFailure(ctx, silence())
		}
	})
	if !started {
		close(out)
	}
	return out
}

func (r *router) walkToProviders(ctx context.Context, key multihash.Multihash, count int, emit func(peer.AddrInfo)) {
	ctx, enough := context.WithCancel(ctx)
	defer enough()
	var mu sync.Mutex
	hadAddrs := map[peer.ID]bool{}
	offer := func(provider peer.AddrInfo) {
		mu.Lock()
		defer mu.Unlock()
		// As in kad-dht, a provider comes again if it first came without addresses.
		if had, seen := hadAddrs[provider.ID]; len(hadAddrs) == count || seen && (had || len(provider.Addrs) == 0) {
			return
		}
		hadAddrs[provider.ID] = len(provider.Addrs) > 0
		r.noteAddrs(provider)
		emit(provider)
		if len(hadAddrs) == count {
			enough()
		}
	}
	stored, err := r.kad.ProviderStore().GetProviders(ctx, key)
	if err != nil && ctx.Err() == nil {
		log.Warnf("router %q: reading stored provider records: %v", r.name, err)
	}
	for _, provider := range stored {
		offer(provider)
	}
	_, err = r.walk(ctx, string(key), func(ctx context.Context, server peer.ID) ([]*peer.AddrInfo, error) {
		providers, named, err := r.messenger.GetProviders(ctx, server, key)
		for _, i := range rand.Perm(len(providers)) {
			if _, err := peer.IDFromBytes([]byte(providers[i].ID)); err == nil {
				offer(*providers[i])
			}
		}
		return named, err
	})
	if err != nil {
		routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.QueryError, Extra: err.Error()})
	}
}
