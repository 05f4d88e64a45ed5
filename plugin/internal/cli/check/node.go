package check

import (
	"bytes"
	"context"
	"errors"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	kubonode "github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/pnet"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multiaddr"

	"herald/plugin/internal/check"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/stranger"
)

// describe takes from a running node what the check needs.
func describe(c middleware.Call) (check.Node, error) {
	n := c.Node
	cfg, err := n.Repo.Config()
	if err != nil {
		return check.Node{}, err
	}
	key, err := swarmKey(n)
	if err != nil {
		return check.Node{}, err
	}
	listening, err := n.PeerHost.Network().InterfaceListenAddresses()
	if err != nil {
		return check.Node{}, err
	}
	node := check.Node{
		ID:    n.Identity,
		Rules: stranger.Rules{SwarmKey: key, Filters: n.Filters, Transports: cfg.Swarm.Transports, Resolver: swarm.ResolverFromMaDNS{Resolver: n.DNSResolver}},
		Addrs: n.PeerHost.Addrs(), Listening: listening, Addresses: cfg.Addresses,
		AutoNAT:       autoNAT(n, cfg),
		ServesBitswap: n.Bitswap != nil && n.Bitswap.Server != nil,
		Blocks:        n.Blockstore,
		Stored:        storedFor(c),
		Resolve: func(ctx context.Context, target path.ImmutablePath) (cid.Cid, error) {
			block, _, err := n.OfflineUnixFSPathResolver.ResolveToLastNode(ctx, target)
			return block, err
		},
		Published: func(ctx context.Context, name ipns.Name) (*ipns.Record, error) {
			return namesys.NewIPNSPublisher(n.Routing, n.Repo.Datastore()).GetPublished(ctx, name, false)
		},
		DNSLink: namesys.NewDNSResolver(n.DNSResolver.LookupTXT),
	}
	if node.Destinations, node.NameRouters, err = routersOf(n, cfg); err != nil {
		return check.Node{}, err
	}
	node.NotProviding = notProviding(n, node.Destinations)
	node.Standing = func(ctx context.Context, block cid.Cid) (map[string]check.Standing, error) {
		return standings(ctx, c, node.Destinations, block)
	}
	return node, nil
}

// swarmKey refuses a key other than the one in use: without the right one, the
// stranger would join another network than the node's.
func swarmKey(n *core.IpfsNode) (pnet.PSK, error) {
	if _, fingerprint, err := libp2p.PNet(n.Repo); err != nil || !bytes.Equal(fingerprint, n.PNetFingerprint) {
		return nil, errors.New("swarm.key has changed since the daemon started; restart it first")
	}
	if n.PNetFingerprint == nil {
		return nil, nil
	}
	text, err := n.Repo.SwarmKey()
	if err != nil {
		return nil, err
	}
	return pnet.DecodeV1PSK(bytes.NewReader(text))
}

// autoNAT reads what `ipfs swarm addrs autonat` shows.
func autoNAT(n *core.IpfsNode, cfg *config.Config) (verdict check.AutoNAT) {
	verdict.Forced = cfg.Internal.Libp2pForceReachability.WithDefault("") != ""
	if h, ok := n.PeerHost.(interface{ Reachability() network.Reachability }); ok {
		verdict.Reachability = h.Reachability()
	}
	if h, ok := n.PeerHost.(interface {
		ConfirmedAddrs() (reachable, unreachable, unknown []multiaddr.Multiaddr)
	}); ok {
		verdict.Reachable, verdict.Unreachable, _ = h.ConfirmedAddrs()
	}
	return verdict
}

// notProviding returns nil if a provider runs, be it Herald's or the legacy one.
func notProviding(n *core.IpfsNode, destinations []check.Router) *check.Problem {
	_, custom := fxgraph.Tree(n)
	_, off := n.Provider.(*kubonode.NoopProvider)
	problem := &check.Problem{Kind: "not-providing"}
	switch {
	case len(destinations) == 0 && custom:
		problem.Setting, problem.Cause = "Routing.Methods.provide", "Routing.Methods.provide leads to no router that takes announcements"
		problem.Mend = "Point it at a dht, http or ipni router, and restart the daemon."
	case len(destinations) == 0:
		problem.Setting, problem.Cause = "Routing.Type", "the Routing.Type in use has no DHT, so this node announces nothing"
		problem.Mend = "Set Routing.Type to auto and Provide.Enabled to true, and restart the daemon without --routing."
	case off:
		problem.Setting, problem.Cause = "Provide.Enabled", "the node was started with Provide.Enabled false, so it announces nothing"
		problem.Mend = "Run `ipfs config --json Provide.Enabled true` and restart the daemon."
	default:
		return nil
	}
	return problem
}
