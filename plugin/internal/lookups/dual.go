package lookups

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/provider/kad"
)

var log = logging.Logger("herald/lookup")

// lanGrace is how long the LAN may still answer once the WAN has an answer. A
// peer that has left the LAN would otherwise hold up every look-up.
const lanGrace = time.Second

// Dual asks the WAN and the LAN as kad-dht's dual DHT does: both for a look-up,
// and for a put the WAN unless it has no peers.
type Dual struct {
	stock     *dual.DHT
	validator record.Validator
	wan, lan  *kad.Router
}

var _ routing.Routing = (*Dual)(nil)

func (d *Dual) active() *kad.Router {
	if d.stock.WANActive() {
		return d.wan
	}
	return d.lan
}

// both asks the two halves at once. Either may cancel the context for the other.
func (d *Dual) both(ask func(*kad.Router)) {
	var asking sync.WaitGroup
	for _, half := range []*kad.Router{d.wan, d.lan} {
		asking.Go(func() {
			defer func() {
				if cause := recover(); cause != nil {
					log.Errorf("internal error in a look-up: %v", cause)
				}
			}()
			ask(half)
		})
	}
	asking.Wait()
}

// Bootstrap implements routing.Routing.
func (d *Dual) Bootstrap(ctx context.Context) error { return d.stock.Bootstrap(ctx) }

// Provide serves Kubo's legacy provider, which keeps kad-dht's look-ups.
func (d *Dual) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	return d.stock.Provide(ctx, key, announce)
}

// PutValue implements routing.ValueStore.
func (d *Dual) PutValue(ctx context.Context, key string, value []byte, _ ...routing.Option) error {
	return d.active().PutValue(ctx, key, value)
}

// GetClosestPeers serves `ipfs dht query`.
func (d *Dual) GetClosestPeers(ctx context.Context, key string) ([]peer.ID, error) {
	return d.active().GetClosestPeers(ctx, key)
}

// FindPeer implements routing.PeerRouting.
func (d *Dual) FindPeer(parent context.Context, id peer.ID) (found peer.AddrInfo, err error) {
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	var mu sync.Mutex
	err = kbucket.ErrLookupFailure
	d.both(func(half *kad.Router) {
		info, failure := half.FindPeer(ctx, id)
		mu.Lock()
		defer mu.Unlock()
		switch {
		case failure == nil:
			// A connection ends both halves. Without one, the addresses may be stale.
			if found, err = info, nil; half == d.wan {
				time.AfterFunc(lanGrace, cancel)
			}
		case err == nil || errors.Is(failure, kbucket.ErrLookupFailure):
		case errors.Is(failure, kad.ErrNoAnswer):
			err = routing.ErrNotFound
		default:
			err = failure
		}
	})
	return found, err
}

// FindProvidersAsync implements routing.ContentRouting.
func (d *Dual) FindProvidersAsync(ctx context.Context, key cid.Cid, count int) <-chan peer.AddrInfo {
	out := make(chan peer.AddrInfo)
	go func() {
		defer close(out)
		if !key.Defined() {
			return
		}
		ctx, end := withoutErrorEvents(ctx)
		defer end()
		ctx, enough := context.WithCancel(ctx)
		defer enough()
		var mu sync.Mutex
		seen := map[peer.ID]bool{}
		emit := func(provider peer.AddrInfo) {
			mu.Lock()
			defer mu.Unlock()
			// Kubo would count a provider again. Its further addresses are in the peerstore.
			if seen[provider.ID] || ctx.Err() != nil {
				return
			}
			select {
			case out <- provider:
			case <-ctx.Done():
			}
			if seen[provider.ID] = true; len(seen) == count {
				enough()
			}
		}
		d.both(func(half *kad.Router) { _ = half.FindProviders(ctx, key.Hash(), count, emit) })
	}()
	return out
}

// withoutErrorEvents passes on all query events but errors, which Kubo's RPC
// client takes for the end of a search.
func withoutErrorEvents(parent context.Context) (ctx context.Context, end func()) {
	if !routing.SubscribesToQueryEvents(parent) {
		return parent, func() {}
	}
	ctx, cancel := context.WithCancel(parent)
	ctx, events := routing.RegisterForQueryEvents(ctx)
	var passing sync.WaitGroup
	passing.Go(func() {
		for event := range events {
			if event.Type != routing.QueryError {
				routing.PublishQueryEvent(parent, event)
			}
		}
	})
	return ctx, func() {
		cancel()
		passing.Wait()
	}
}

// search passes on each better value of either half. Unlike kad-dht's, it does not
// end with the first half that has a value: a LAN with no peers has the node's
// own copy at once, however stale that is.
func (d *Dual) search(ctx context.Context, key string, emit func([]byte), options []routing.Option) {
	var mu sync.Mutex
	var best []byte
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	d.both(func(half *kad.Router) {
		found := false
		err := half.SearchValue(ctx, key, func(value []byte) {
			mu.Lock()
			defer mu.Unlock()
			found = true
			if best == nil || !bytes.Equal(best, value) && d.prefers(key, value, best) {
				best = value
				emit(value)
			}
		}, options...)
		if half == d.wan && found && err == nil {
			time.AfterFunc(lanGrace, cancel)
		}
	})
}

func (d *Dual) prefers(key string, value, other []byte) bool {
	chosen, err := d.validator.Select(key, [][]byte{other, value})
	return err == nil && chosen == 1
}

// GetValue implements routing.ValueStore.
func (d *Dual) GetValue(ctx context.Context, key string, options ...routing.Option) (best []byte, err error) {
	d.search(ctx, key, func(value []byte) { best = value }, options)
	if err = ctx.Err(); err == nil && best == nil {
		err = routing.ErrNotFound
	}
	return best, err
}

// SearchValue implements routing.ValueStore.
func (d *Dual) SearchValue(ctx context.Context, key string, options ...routing.Option) (<-chan []byte, error) {
	// The channel holds the best value not yet read, so a slow reader holds up no request.
	out := make(chan []byte, 1)
	go func() {
		defer close(out)
		d.search(ctx, key, func(value []byte) {
			select {
			case <-out:
			default:
			}
			out <- value
		}, options)
	}()
	return out, nil
}
