package dht

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"
)

// bulkWorkers is the number of keys that ProvideMany has under way.
const bulkWorkers = 8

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
			return r.announce(ctx, key, r.crawledClosest(key))
		})
	}
	if err := workers.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// crawledClosest returns a key's servers, ready to be dialed, or none before a crawl.
func (r *router) crawledClosest(key multihash.Multihash) (ids []peer.ID) {
	if !r.crawled.Load() {
		return nil
	}
	for _, info := range r.mapped.Nearest(key) {
		r.env.Host.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.TempAddrTTL)
		ids = append(ids, info.ID)
	}
	return ids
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
	// If one of them has gone, the look-up finds that out for the next keys too.
	var lost atomic.Bool
	if len(servers) > 0 && r.storeOn(ctx, servers, func(ctx context.Context, server peer.ID) error {
		err := send(ctx, server)
		lost.CompareAndSwap(false, err != nil && !r.connected(server))
		return err
	}) == nil && !lost.Load() {
		return nil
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
			errs[i] = send(bounded, server)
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
	out := make(chan peer.AddrInfo)
	started := r.providers && key.Defined() && r.spawn(func(context.Context) {
		defer close(out)
		ctx, end := r.beginLookup(ctx)
		defer end()
		found := false
		emit := func(provider peer.AddrInfo) {
			found = true
			select {
			case out <- provider:
			case <-ctx.Done():
			}
		}
		var err error
		if r.stock {
			for provider := range r.kad.FindProvidersAsync(ctx, key, max(count, 0)) {
				emit(provider)
			}
		} else {
			err = r.lookups.FindProviders(ctx, key.Hash(), count, emit)
		}
		reportFailure(ctx, r.failure(ctx, err, found))
	})
	if !started {
		close(out)
	}
	return out
}
