package check

import (
	"context"
	"errors"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multiaddr"

	"herald/plugin/internal/stranger"
	"herald/routers"
)

// Router is a place where a stranger asks. With neither DHT nor Client it cannot
// be asked, as an indexer cannot at the address that takes announcements.
type Router struct {
	Name      string
	Mandatory bool
	// DHT is joined by the stranger itself.
	DHT *stranger.Network
	// Client asks any other router. Its answers must not come from this node.
	Client Client
}

// Client is the part of routing.Routing that asks.
type Client interface {
	routing.ContentDiscovery
	routing.PeerRouting
	SearchValue(ctx context.Context, key string, options ...routing.Option) (<-chan []byte, error)
}

var (
	errCannotAsk = errors.New("it cannot be asked")
	errNoServers = errors.New("this node knows no server of that DHT")
	errNoAnswer  = errors.New("none of its servers could be dialled")
)

// unused tells an optional DHT with nobody in it, such as most nodes' LAN DHT.
func (d Router) unused() bool { return !d.Mandatory && d.DHT != nil && len(d.DHT.Servers) == 0 }

// usable returns the addresses that the router's clients accept.
func (d Router) usable(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	if d.DHT == nil {
		return addrs
	}
	return d.DHT.Usable(addrs)
}

// ask runs one look-up, which says whether it found what it sought. An error
// means that the router gave no answer, as opposed to an empty one.
func (r *run) ask(ctx context.Context, router Router, lookup func(context.Context, Client) bool) error {
	client, err := r.clientOf(router)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	ctx, failure := routers.WatchFailures(ctx)
	switch {
	case lookup(ctx, client):
		return nil
	case router.DHT == nil && failure() == nil:
		return ctx.Err()
	case router.DHT == nil:
		return failure()
	case !r.clients[router.Name].Connected():
		return errNoAnswer
	}
	return nil
}

func (r *run) clientOf(router Router) (Client, error) {
	switch {
	case router.Client != nil:
		return router.Client, nil
	case router.DHT == nil:
		return nil, errCannotAsk
	case len(router.DHT.Servers) == 0:
		return nil, errNoServers
	}
	if r.clients[router.Name] == nil {
		client, err := stranger.Join(r.Rules, *router.DHT)
		if err != nil {
			return nil, err
		}
		r.clients[router.Name] = client
	}
	return r.clients[router.Name], nil
}

// providerRecord is a router's answer about one block.
type providerRecord struct {
	listed bool
	addrs  []multiaddr.Multiaddr
	// others counts the other providers that it named first.
	others int
}

// maxOtherProviders ends the reading of an endless reply.
const maxOtherProviders = 10_000

func (r *run) findSelf(ctx context.Context, router Router, block cid.Cid) (record providerRecord, err error) {
	err = r.ask(ctx, router, func(ctx context.Context, client Client) bool {
		for found := range client.FindProvidersAsync(ctx, block, maxOtherProviders) {
			if found.ID == r.ID {
				record.listed, record.addrs = true, router.usable(found.Addrs)
				break
			}
			record.others++
		}
		return record.listed
	})
	return record, err
}

// findAddrs ignores failures, since the provider record may have addresses too.
func (r *run) findAddrs(ctx context.Context, router Router) []multiaddr.Multiaddr {
	var found peer.AddrInfo
	_ = r.ask(ctx, router, func(ctx context.Context, client Client) bool {
		found, _ = client.FindPeer(ctx, r.ID)
		return true
	})
	return router.usable(found.Addrs)
}
