package wiring

import (
	"context"
	"fmt"
	"net/url"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node/helpers"
	"github.com/ipfs/kubo/core/shutdown"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"go.uber.org/fx"

	"herald/plugin/internal/stockcount"
	"herald/provider"
	"herald/provider/kad"
	"herald/routers"
)

// The destinations of the built-in routing types.
const (
	WAN = "wan"
	LAN = "lan"
)

const (
	wanProtocol protocol.ID = amino.ProtocolID
	lanProtocol protocol.ID = "/ipfs/lan/kad/1.0.0"
)

var peerMapPrefix = datastore.NewKey("/herald/peers")

// destinations are where Herald announces, the one that `provide stat` shows by
// default first. With none, Herald's provider does not run.
type destinations []provider.Destination

// newDestinations is the one place that turns a node's routing into destinations.
func newDestinations(n *network, dialer *dhtDialer, tree *routers.Tree, counts *stockcount.Counts) (destinations, error) {
	if tree != nil {
		return treeDestinations(tree), nil
	}
	if n == nil || !n.Sweep || n.dual == nil {
		return nil, nil
	}
	// The accelerated client needs no case of its own: Kubo runs the dual DHT
	// beside it, and the peer map does for providing what its crawl would.
	wan, err := dialer.open(n.dual.WAN.Host(), n.wanConfig())
	if err != nil {
		return nil, err
	}
	lan, err := dialer.open(n.dual.LAN.Host(), n.lanConfig())
	if err != nil {
		return nil, err
	}
	return counts.WrapDestinations(append(
		wan.Destinations(WAN, n.wanIsMandatory),
		lan.Destinations(LAN, func() bool { return !n.wanIsMandatory() })...,
	)), nil
}

// wanConfig and lanConfig repeat the filters that Kubo and kad-dht's dual package
// give each DHT, which cannot be read back from it.
func (n *network) wanConfig() kad.Config {
	cfg := kad.ConfigFor(n.dual.WAN, wanProtocol)
	if !n.stubbed {
		cfg.AddrFilter = keepAddrs(manet.IsPublicAddr)
		cfg.QueryFilter = func(p peer.AddrInfo) bool { return dht.PublicQueryFilter(n.dual.WAN, p) }
		cfg.MaxPeersPerIPGroup = amino.DefaultMaxPeersPerIPGroup
	}
	return cfg
}

func (n *network) lanConfig() kad.Config {
	cfg := kad.ConfigFor(n.dual.LAN, lanProtocol)
	cfg.QueryFilter = func(p peer.AddrInfo) bool { return dht.PrivateQueryFilter(n.dual.LAN, p) }
	if !n.config.Routing.LoopbackAddressesOnLanDHT.WithDefault(config.DefaultLoopbackAddressesOnLanDHT) {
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
	network   *network
	shared    *kad.Dialer
}

func newDialer(ctx helpers.MetricsCtx, lifecycle fx.Lifecycle, n *network) *dhtDialer {
	return &dhtDialer{ctx: ctx, lifecycle: lifecycle, network: n}
}

// open adds the node's settings and storage to cfg. The host is the DHT's own:
// Kubo's routed one starts a look-up after each failed dial.
func (d *dhtDialer) open(h host.Host, cfg kad.Config) (*kad.DHT, error) {
	if d.shared == nil {
		d.shared = kad.NewDialer(h, d.network.Limits)
		closeOnStop(d.lifecycle, "herald-dialer", d.shared.Close)
	}
	cfg.Dialer = d.shared
	cfg.Datastore = namespace.Wrap(d.network.repo.Datastore(), peerMapPrefix.ChildString(url.PathEscape(string(cfg.Protocol))))
	cfg.Interval = d.network.Provider.Interval
	cfg.ConnsPerWorker = d.network.ConnsPerWorker
	cfg.SendTimeout = d.network.SendTimeout

	target, err := kad.New(d.ctx, cfg)
	if err != nil {
		return nil, fmt.Errorf("preparing to provide to %s: %w", cfg.Protocol, err)
	}
	closeOnStop(d.lifecycle, "herald-dht", target.Close)
	return target, nil
}

// closeOnStop closes something before all that was built earlier.
func closeOnStop(lifecycle fx.Lifecycle, name string, closeIt func() error) {
	lifecycle.Append(fx.StopHook(func(ctx context.Context) error { return shutdown.CloseWithCtx(ctx, name, closeIt) }))
}
