// Package lookups gives Kubo's built-in DHTs their peer maps, and has the node's
// look-ups start from them.
package lookups

import (
	"context"
	"errors"
	"sync"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/ipfs/kubo/core/node/libp2p"
	irouting "github.com/ipfs/kubo/routing"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"herald/plugin/internal/online"
	"herald/provider/kad"
	"herald/routers"
)

var storePrefix = datastore.NewKey("/herald/lookups/builtin")

// DHTs are the two halves of Kubo's DHT. WAN and LAN are nil until Open, and stay
// so on a node that is offline, has custom routing or has no DHT.
type DHTs struct {
	WAN, LAN *kad.DHT
	// Stock is Kubo's DHT. Router takes its place, unless it is nil.
	Stock  *dual.DHT
	Router *Dual

	closers []func() error
}

// NewDHTs returns DHTs that are not open.
func NewDHTs() *DHTs { return &DHTs{} }

// Open looks for the DHT in a router that Kubo has built. The caller closes d,
// even after an error.
func (d *DHTs) Open(ctx context.Context, router routing.Routing, args libp2p.RoutingOptionArgs, how routers.Lookups, stubbed bool) (err error) {
	if d.Stock = findDual(router); d.Stock == nil {
		return nil
	}
	if d.WAN, err = d.open(ctx, how, d.Stock.WAN, wanConfig(d.Stock.WAN, stubbed)); err != nil {
		return err
	}
	if d.LAN, err = d.open(ctx, how, d.Stock.LAN, lanConfig(d.Stock.LAN, args.LoopbackAddressesOnLanDHT)); err != nil {
		return err
	}
	if how.Stock {
		return nil
	}
	config := kad.RouterConfig{
		Concurrency: amino.DefaultConcurrency, Resiliency: amino.DefaultResiliency, WriteBack: -1, Validator: args.Validator,
		Values:    records.NewValueStore(irouting.DHTValueDatastore(args.Datastore), args.Validator, amino.DefaultMaxRecordAge),
		Datastore: namespace.Wrap(args.Datastore, storePrefix),
	}
	newRouter := func(mapped *kad.DHT, stock *dht.IpfsDHT) *kad.Router {
		config.Providers = stock.ProviderStore()
		r := mapped.NewRouter(config)
		d.closers = append(d.closers, r.Close)
		return r
	}
	d.Router = &Dual{stock: d.Stock, validator: args.Validator, wan: newRouter(d.WAN, d.Stock.WAN), lan: newRouter(d.LAN, d.Stock.LAN)}
	return nil
}

func (d *DHTs) open(ctx context.Context, how routers.Lookups, stock *dht.IpfsDHT, config kad.Config) (*kad.DHT, error) {
	if !how.Stock {
		config.RoutingTable = stock.RoutingTable()
	}
	mapped, err := how.Shared.OpenDHT(ctx, config)
	if err != nil {
		return nil, err
	}
	d.closers = append(d.closers, mapped.Close)
	if how.WarmMap {
		ctx, stop := context.WithCancel(context.Background())
		var warming sync.WaitGroup
		warming.Go(func() { mapped.KeepWarm(ctx) })
		d.closers = append(d.closers, func() error {
			stop()
			warming.Wait()
			return nil
		})
	}
	return mapped, nil
}

// Close ends the look-ups and stores the peer maps.
func (d *DHTs) Close() (err error) {
	for i := len(d.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, d.closers[i]())
	}
	return err
}

// findDual looks where Kubo does.
func findDual(router routing.Routing) *dual.DHT {
	candidates := []routing.Routing{router}
	if group, ok := router.(routinghelpers.ComposableRouter); ok {
		candidates = group.Routers()
	}
	for _, candidate := range candidates {
		if both, ok := candidate.(*dual.DHT); ok {
			return both
		}
	}
	return nil
}

// wanConfig and lanConfig repeat the filters that Kubo and kad-dht's dual package
// give each DHT, which cannot be read back from it.
func wanConfig(wan *dht.IpfsDHT, stubbed bool) kad.Config {
	cfg := kad.ConfigFor(wan, online.WANProtocol)
	if !stubbed {
		cfg.AddrFilter = keepAddrs(manet.IsPublicAddr)
		cfg.QueryFilter = func(p peer.AddrInfo) bool { return dht.PublicQueryFilter(wan, p) }
		cfg.MaxPeersPerIPGroup = amino.DefaultMaxPeersPerIPGroup
	}
	return cfg
}

func lanConfig(lan *dht.IpfsDHT, loopback bool) kad.Config {
	cfg := kad.ConfigFor(lan, online.LANProtocol)
	cfg.QueryFilter = func(p peer.AddrInfo) bool { return dht.PrivateQueryFilter(lan, p) }
	if !loopback {
		cfg.AddrFilter = keepAddrs(func(a multiaddr.Multiaddr) bool { return !manet.IsIPLoopback(a) })
	}
	return cfg
}

func keepAddrs(keep func(multiaddr.Multiaddr) bool) func([]multiaddr.Multiaddr) []multiaddr.Multiaddr {
	return func(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr { return multiaddr.FilterAddrs(addrs, keep) }
}
