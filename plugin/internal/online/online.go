// Package online describes a node that is online: its routing, its settings and
// which of its DHTs counts.
package online

import (
	"os"
	"slices"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	manet "github.com/multiformats/go-multiaddr/net"
	"go.uber.org/fx"

	"herald/configschema"
	"herald/plugin/internal/settings"
	"herald/routers"
)

// Node is an online node's routing and settings. An offline node has nil.
type Node struct {
	settings.Settings
	Config *config.Config
	Repo   repo.Repo
	// Router is what Routing.Type built. Unlike the node's, it reports errors.
	Router routing.Routing
	// Dual is nil unless Routing.Type is a built-in one with a DHT.
	Dual *dual.DHT
	// Tree is nil unless Routing.Type is custom.
	Tree *routers.Tree

	Private bool
	// Stubbed is Kubo's switch that lets the WAN DHT run on loopback.
	Stubbed         bool
	PublicBootstrap bool
}

// Parts are what Kubo has built when New is called.
type Parts struct {
	fx.In
	Config      *config.Config
	Repo        repo.Repo
	Host        host.Host              `optional:"true"`
	Router      routing.Routing        `optional:"true" name:"initialrouting"`
	Dual        *dual.DHT              `optional:"true"`
	Fingerprint libp2p.PNetFingerprint `optional:"true"`
}

// New returns nil for an offline node.
func New(in Parts) (*Node, error) {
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
	n := &Node{
		Settings: s,
		Config:   in.Config,
		Repo:     in.Repo,
		Router:   in.Router,
		Dual:     in.Dual,
		Private:  in.Fingerprint != nil,
		Stubbed:  os.Getenv("TEST_DHT_STUB") != "",
	}
	// Receipts are worth nothing after `key rotate`, or under another swarm key.
	n.Provider.Identity = string(in.Host.ID()) + string(in.Fingerprint)
	if tree, custom := in.Router.(*routers.Tree); custom {
		n.Tree, n.Dual = tree, nil
	}
	n.PublicBootstrap = slices.ContainsFunc(bootstrap, func(p peer.AddrInfo) bool {
		return n.Stubbed || slices.ContainsFunc(p.Addrs, manet.IsPublicAddr)
	})
	return n, nil
}

// WANIsMandatory tells which half of the dual DHT a key must reach to count as
// provided. Having lost its peers, a node with a way into the public DHT waits
// for them: a LAN record is no substitute.
func (n *Node) WANIsMandatory() bool {
	if n.Private {
		// A private swarm on public addresses has only the WAN half.
		return n.Dual.WANActive() && n.Dual.LAN.RoutingTable().Size() == 0
	}
	return n.PublicBootstrap || n.Dual.WANActive()
}

// MainDHT is the first public DHT under the provide method, or else the first.
func MainDHT(tree *routers.Tree) (routers.DHT, bool) {
	if tree == nil {
		return routers.DHT{}, false
	}
	dhts := tree.DHTs(configschema.Provide)
	if len(dhts) == 0 {
		return routers.DHT{}, false
	}
	return dhts[max(0, slices.IndexFunc(dhts, func(d routers.DHT) bool { return d.Public }))], true
}

var providerPrefix = datastore.NewKey("/herald/provider")

// ProviderStore is the provider's part of the repo's datastore.
func (n *Node) ProviderStore() datastore.Batching {
	return namespace.Wrap(n.Repo.Datastore(), providerPrefix)
}
