package finder

import (
	"cmp"
	"context"
	"errors"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
)

// Routing has the look-ups of routing.Routing, for the Finder that embeds it. A
// failure that cannot be returned, or that would hide an answer, is Reported.
type Routing struct{ finder Finder }

// Over returns the Routing of a Finder.
func Over(finder Finder) Routing { return Routing{finder} }

// Of returns the Finder of any router.
func Of(router routing.Routing) Finder {
	if own, ok := router.(interface{ unwrap() Finder }); ok {
		return own.unwrap()
	}
	return foreign{router}
}

func (r Routing) unwrap() Finder { return r.finder }

// Bootstrap has nothing to do.
func (Routing) Bootstrap(context.Context) error { return nil }

// FindProvidersAsync implements routing.ContentRouting.
func (r Routing) FindProvidersAsync(ctx context.Context, key cid.Cid, count int) <-chan peer.AddrInfo {
	out := make(chan peer.AddrInfo)
	go func() {
		defer close(out)
		report(ctx, r.finder.Providers(ctx, key, max(count, 0), func(info peer.AddrInfo) { send(ctx, out, info) }))
	}()
	return out
}

// FindPeer implements routing.PeerRouting.
func (r Routing) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	return last(ctx, func(found func(peer.AddrInfo)) error { return r.finder.Peer(ctx, id, found) })
}

// GetValue implements routing.ValueStore.
func (r Routing) GetValue(ctx context.Context, key string, options ...routing.Option) ([]byte, error) {
	return last(ctx, func(found func([]byte)) error {
		return r.finder.Values(ctx, Query{Key: key, Options: options}, found)
	})
}

// SearchValue returns at the first record, so that a search that finds none can
// return its failure.
func (r Routing) SearchValue(ctx context.Context, key string, options ...routing.Option) (<-chan []byte, error) {
	out, began := make(chan []byte), make(chan error, 1)
	go func() {
		defer close(out)
		answered := false
		err := r.finder.Values(ctx, Query{Key: key, Options: options, Search: true}, func(value []byte) {
			if !answered {
				answered = true
				began <- nil
			}
			send(ctx, out, value)
		})
		if answered {
			report(ctx, err)
		} else {
			began <- err
		}
	}()
	if err := <-began; Failed(err) {
		return nil, err
	}
	return out, nil
}

func send[T any](ctx context.Context, out chan<- T, result T) {
	select {
	case out <- result:
	case <-ctx.Done():
	}
}

func last[T any](ctx context.Context, run func(found func(T)) error) (result T, err error) {
	answered := false
	err = run(func(found T) { result, answered = found, true })
	switch {
	case answered:
		report(ctx, err)
		return result, nil
	case Failed(err):
		return result, err
	}
	return result, cmp.Or(ctx.Err(), routing.ErrNotFound)
}

// report leaves out the end of the caller's own context, which it knows of.
func report(ctx context.Context, err error) {
	if ctx.Err() == nil || !errors.Is(err, ctx.Err()) {
		Report(ctx, err)
	}
}

// foreign is a router that was not written as a Finder.
type foreign struct{ router routing.Routing }

func (f foreign) Providers(ctx context.Context, key cid.Cid, count int, found func(peer.AddrInfo)) error {
	ctx, failure := Watch(ctx)
	drain(ctx, f.router.FindProvidersAsync(ctx, key, count), found)
	return failure()
}

func (f foreign) Peer(ctx context.Context, id peer.ID, found func(peer.AddrInfo)) error {
	ctx, failure := Watch(ctx)
	info, err := f.router.FindPeer(ctx, id)
	if err != nil {
		return onlyFailure(err)
	}
	if info.ID == id {
		found(info)
	}
	return failure()
}

func (f foreign) Values(ctx context.Context, query Query, found func([]byte)) error {
	ctx, failure := Watch(ctx)
	if query.Search {
		values, err := f.router.SearchValue(ctx, query.Key, query.Options...)
		if err != nil {
			return onlyFailure(err)
		}
		drain(ctx, values, found)
		return failure()
	}
	// An interrupted DHT returns its best record along with the error.
	value, err := f.router.GetValue(ctx, query.Key, query.Options...)
	if len(value) > 0 {
		found(value)
	}
	return cmp.Or(onlyFailure(err), failure())
}

func onlyFailure(err error) error {
	if Failed(err) {
		return err
	}
	return nil
}

func drain[T any](ctx context.Context, results <-chan T, found func(T)) {
	for results != nil {
		select {
		case result, open := <-results:
			if !open {
				return
			}
			found(result)
		case <-ctx.Done():
			return
		}
	}
}
