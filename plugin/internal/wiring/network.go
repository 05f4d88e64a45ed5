package wiring

import (
	"os"
	"slices"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	manet "github.com/multiformats/go-multiaddr/net"
	"go.uber.org/fx"

	"herald/plugin/internal/settings"
	"herald/routers"
)

// network is an online node's routing and settings. An offline node has nil.
type network struct {
	settings.Settings
	config *config.Config
	repo   repo.Repo
	// router is what Routing.Type built. Unlike the node's, it reports errors.
	router routing.Routing
	// dual is nil unless Routing.Type is a built-in one with a DHT.
	dual *dual.DHT
	// tree is nil unless Routing.Type is custom.
	tree *routers.Tree

	private bool
	// stubbed is Kubo's switch that lets the WAN DHT run on loopback.
	stubbed         bool
	publicBootstrap bool
}

type networkIn struct {
	fx.In
	Config      *config.Config
	Repo        repo.Repo
	Host        host.Host              `optional:"true"`
	Router      routing.Routing        `optional:"true" name:"initialrouting"`
	Dual        *dual.DHT              `optional:"true"`
	Fingerprint libp2p.PNetFingerprint `optional:"true"`
}

func newNetwork(in networkIn) (*network, error) {
	if in.Host == nil {
		return nil, nil
	}
	s, err := settings.Load(in.Config)
	if err != nil {
		return nil, err
	}
	bootstrap, err := in.Config.BootstrapPeersWithAutoConf()
	if err != nil {
		return nil, err
	}
	n := &network{
		Settings: s,
		config:   in.Config,
		repo:     in.Repo,
		router:   in.Router,
		dual:     in.Dual,
		private:  in.Fingerprint != nil,
		stubbed:  os.Getenv("TEST_DHT_STUB") != "",
	}
	// Receipts are worth nothing after `key rotate`, or under another swarm key.
	n.Provider.Identity = string(in.Host.ID()) + string(in.Fingerprint)
	if tree, custom := in.Router.(*routers.Tree); custom {
		n.tree, n.dual = tree, nil
	}
	n.publicBootstrap = slices.ContainsFunc(bootstrap, func(p peer.AddrInfo) bool {
		return n.stubbed || slices.ContainsFunc(p.Addrs, manet.IsPublicAddr)
	})
	return n, nil
}

// wanIsMandatory tells which half of the dual DHT a key must reach to count as
// provided. Having lost its peers, a node with a way into the public DHT waits
// for them: a LAN record is no substitute.
func (n *network) wanIsMandatory() bool {
	if n.private {
		// A private swarm on public addresses has only the WAN half.
		return n.dual.WANActive() && n.dual.LAN.RoutingTable().Size() == 0
	}
	return n.publicBootstrap || n.dual.WANActive()
}
