package fxgraph

import (
	"context"
	"errors"
	"os"
	"slices"

	version "github.com/ipfs/kubo"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node/helpers"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	irouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"
	"go.uber.org/fx"

	"herald/configschema"
	"herald/plugin/internal/hooks"
	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/lookups"
	"herald/plugin/internal/online"
	"herald/plugin/internal/routertypes"
	"herald/plugin/internal/routingconfig"
	"herald/plugin/internal/settings"
	"herald/plugin/internal/stockcount"
	"herald/provider"
	"herald/routers"
)

// Tree returns the routers of a node that runs under Routing.Type=custom.
func Tree(n *core.IpfsNode) (*routers.Tree, bool) {
	custom, ok := n.Routing.(*customRouter)
	if !ok {
		return nil, false
	}
	return custom.tree, true
}

// buildRouting builds the tree under Routing.Type=custom. The built-in types stay
// Kubo's, but for their DHT's look-ups. Only an online node asks for a routing option.
func buildRouting(
	stock libp2p.RoutingOption, ctx helpers.MetricsCtx, lifecycle fx.Lifecycle, r repo.Repo, cfg *config.Config,
	counts *stockcount.Counts, dhts *lookups.DHTs, trades *bitswapTrades,
) (libp2p.RoutingOption, error) {
	plan, err := routingconfig.Plan(kubocompat.Ungated(r))
	if err != nil {
		return nil, err
	}
	s, err := settings.Load(cfg)
	if err != nil {
		return nil, err
	}
	if !plan.Custom() {
		return builtinRouting(ctx, lifecycle, stock, s, counts, dhts, trades), nil
	}
	return func(args libp2p.RoutingOptionArgs) (routing.Routing, error) {
		announceAddrs, err := kubocompat.AnnouncedAddrs(args.Host.Addrs, cfg.Addresses)
		if err != nil {
			return nil, err
		}
		env := routers.Env{
			Host:             args.Host,
			Key:              args.Host.Peerstore().PrivKey(args.Host.ID()),
			Datastore:        args.Datastore,
			Validator:        args.Validator,
			BootstrapPeers:   args.BootstrapPeers,
			AnnounceAddrs:    announceAddrs,
			UserAgent:        version.GetUserAgentVersion(),
			LoopbackIsPublic: os.Getenv("TEST_DHT_STUB") != "",
			Lookups:          newLookups(lifecycle, args, s, trades),
		}
		if s.Sweep {
			env.Sweep = env.Lookups.Shared
		}
		tree, err := routertypes.Registry().Build(ctx, plan, env)
		if err != nil { // a node that is not built is never stopped
			return nil, errors.Join(err, env.Lookups.Shared.Dialer.Close())
		}
		return tree, nil
	}, nil
}

// ownTree comes after the host and before the provider, and so closes between them.
func ownTree(lifecycle fx.Lifecycle, n *online.Node) *routers.Tree {
	if n == nil || n.Tree == nil {
		return nil
	}
	hooks.CloseOnStop(lifecycle, "herald-routers", n.Tree.Close)
	return n.Tree
}

// treeDestinations puts the main DHT first.
func treeDestinations(tree *routers.Tree) online.Destinations {
	all := tree.Destinations()
	main, _ := online.MainDHT(tree)
	if i := slices.IndexFunc(all, func(d provider.Destination) bool { return d.Name == main.Name }); i > 0 {
		return slices.Concat(all[i:i+1], all[:i], all[i+1:])
	}
	return all
}

// customRouter is the node's router. Kubo's own would swallow the tree's errors.
type customRouter struct {
	routing.Routing
	tree   *routers.Tree
	others routinghelpers.ProvideManyRouter
}

type routersIn struct {
	fx.In
	Stock   irouting.ProvideManyRouter
	Tree    *routers.Tree
	Counts  *stockcount.Counts
	Routers []libp2p.Router `group:"routers"`
}

func reportErrors(in routersIn) irouting.ProvideManyRouter {
	if in.Tree == nil {
		// The accelerated client and its HTTP routers come after the routing option.
		return in.Counts.WrapNode(in.Stock)
	}
	var others []routing.Routing
	var optional []*routinghelpers.ParallelRouter
	for _, router := range in.Routers {
		if _, isTree := router.Routing.(*routers.Tree); !isTree {
			others = append(others, router.Routing)
			optional = append(optional, &routinghelpers.ParallelRouter{Router: router.Routing, IgnoreError: true})
		}
	}
	return &customRouter{Routing: in.Tree.Beside(others...), tree: in.Tree, others: routinghelpers.NewComposableParallel(optional)}
}

func (r *customRouter) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	return errors.Join(r.tree.ProvideMany(ctx, keys), r.others.ProvideMany(ctx, keys))
}

// Bootstrap does not fail, or one router would keep the daemon from starting.
func (r *customRouter) Bootstrap(ctx context.Context) error {
	if err := r.Routing.Bootstrap(ctx); err != nil {
		log.Errorf("bootstrapping: %v", err)
	}
	return nil
}

func (r *customRouter) Ready() bool { return r.tree.Ready() }

type dhtsIn struct {
	fx.In
	Router routing.Routing `optional:"true" name:"initialrouting"`
	Dual   *dual.DHT       `optional:"true"`
	Client routing.Routing `optional:"true" name:"dhtc"`
}

type dhtsOut struct {
	fx.Out
	Dual   *dual.DHT
	Client routing.Routing `name:"dhtc"`
}

// exposeDHT shows the tree's public DHT to the parts of Kubo that know only the
// dual one: AutoRelay, the version checker and the gateway's /routing/v1. As
// under the built-in types, none of them gets to see a LAN's peers.
func exposeDHT(in dhtsIn) dhtsOut {
	tree, custom := in.Router.(*routers.Tree)
	if !custom {
		return dhtsOut{Dual: in.Dual, Client: in.Client}
	}
	for _, d := range slices.Concat(tree.DHTs(configschema.FindPeers), tree.DHTs()) {
		if d.Public {
			both := &dual.DHT{WAN: d.Standard, LAN: d.Standard}
			return dhtsOut{Dual: both, Client: both}
		}
	}
	return dhtsOut{Client: routinghelpers.Null{}}
}
