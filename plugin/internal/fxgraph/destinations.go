package fxgraph

import (
	"context"
	"fmt"
	"net/url"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node/helpers"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"go.uber.org/fx"

	"herald/plugin/internal/hooks"
	"herald/plugin/internal/online"
	"herald/plugin/internal/stockcount"
	"herald/provider/kad"
	"herald/routers"
)

var peerMapPrefix = datastore.NewKey("/herald/peers")

// newDestinations is the one place that turns a node's routing into destinations.
func newDestinations(n *online.Node, dialer *dhtDialer, tree *routers.Tree, counts *stockcount.Counts) (online.Destinations, error) {
	if tree != nil {
		return treeDestinations(tree), nil
	}
	if n == nil || !n.Sweep || n.Dual == nil {
		return nil, nil
	}
	// The accelerated client needs no case of its own: Kubo runs the dual DHT
	// beside it, and the peer map does for providing what its crawl would.
	wan, err := dialer.open(n.Dual.WAN.Host(), wanConfig(n))
	if err != nil {
		return nil, err
	}
	lan, err := dialer.open(n.Dual.LAN.Host(), lanConfig(n))
	if err != nil {
		return nil, err
	}
	return counts.WrapDestinations(append(
		wan.Destinations(online.WAN, n.WANIsMandatory),
		lan.Destinations(online.LAN, func() bool { return !n.WANIsMandatory() })...,
	)), nil
}

// wanConfig and lanConfig repeat the filters that Kubo and kad-dht's dual package
// give each DHT, which cannot be read back from it.
func wanConfig(n *online.Node) kad.Config {
	cfg := kad.ConfigFor(n.Dual.WAN, online.WANProtocol)
	if !n.Stubbed {
		cfg.AddrFilter = keepAddrs(manet.IsPublicAddr)
		cfg.QueryFilter = func(p peer.AddrInfo) bool { return dht.PublicQueryFilter(n.Dual.WAN, p) }
		cfg.MaxPeersPerIPGroup = amino.DefaultMaxPeersPerIPGroup
	}
	return cfg
}

func lanConfig(n *online.Node) kad.Config {
	cfg := kad.ConfigFor(n.Dual.LAN, online.LANProtocol)
	cfg.QueryFilter = func(p peer.AddrInfo) bool { return dht.PrivateQueryFilter(n.Dual.LAN, p) }
	if !n.Config.Routing.LoopbackAddressesOnLanDHT.WithDefault(config.DefaultLoopbackAddressesOnLanDHT) {
		cfg.AddrFilter = keepAddrs(func(a multiaddr.Multiaddr) bool { return !manet.IsIPLoopback(a) })
	}
	return cfg
}

func keepAddrs(keep func(multiaddr.Multiaddr) bool) func([]multiaddr.Multiaddr) []multiaddr.Multiaddr {
	return func(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr { return multiaddr.FilterAddrs(addrs, keep) }
}

// dhtDialer opens DHT targets that share the node's one connection budget, and
// closes them with the node.
type dhtDialer struct {
	ctx       context.Context
	lifecycle fx.Lifecycle
	node      *online.Node
	shared    *kad.Dialer
}

func newDialer(ctx helpers.MetricsCtx, lifecycle fx.Lifecycle, n *online.Node) *dhtDialer {
	return &dhtDialer{ctx: ctx, lifecycle: lifecycle, node: n}
}

// open adds the node's settings and storage to cfg. The host is the DHT's own:
// Kubo's routed one starts a look-up after each failed dial.
func (d *dhtDialer) open(h host.Host, cfg kad.Config) (*kad.DHT, error) {
	if d.shared == nil {
		d.shared = kad.NewDialer(h, d.node.Limits)
		hooks.CloseOnStop(d.lifecycle, "herald-dialer", d.shared.Close)
	}
	cfg.Dialer = d.shared
	cfg.Datastore = namespace.Wrap(d.node.Repo.Datastore(), peerMapPrefix.ChildString(url.PathEscape(string(cfg.Protocol))))
	cfg.Interval = d.node.Provider.Interval
	cfg.ConnsPerWorker = d.node.ConnsPerWorker
	cfg.SendTimeout = d.node.SendTimeout

	target, err := kad.New(d.ctx, cfg)
	if err != nil {
		return nil, fmt.Errorf("preparing to provide to %s: %w", cfg.Protocol, err)
	}
	hooks.CloseOnStop(d.lifecycle, "herald-dht", target.Close)
	return target, nil
}
