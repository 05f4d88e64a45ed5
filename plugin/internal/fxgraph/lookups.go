package fxgraph

import (
	"context"
	"errors"
	"os"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/libp2p/go-libp2p/core/routing"
	"go.uber.org/fx"

	"herald/plugin/internal/hooks"
	"herald/plugin/internal/lookups"
	"herald/plugin/internal/online"
	"herald/plugin/internal/settings"
	"herald/plugin/internal/stockcount"
	"herald/provider/kad"
	"herald/routers"
)

var peerMapPrefix = datastore.NewKey("/herald/peers")

// newLookups returns the budget, storage and settings that all DHTs of a node share.
// The host is the DHTs' own: Kubo's routed one starts a look-up after each failed dial.
func newLookups(lifecycle fx.Lifecycle, args libp2p.RoutingOptionArgs, s settings.Settings, trades *bitswapTrades) routers.Lookups {
	shared := &routers.Sweep{
		Dialer:   kad.NewDialer(args.Host, s.Limits),
		PeerMaps: namespace.Wrap(args.Datastore, peerMapPrefix),
		Interval: s.Provider.Interval, ConnsPerWorker: s.ConnsPerWorker, SendTimeout: s.SendTimeout,
	}
	shared.Dialer.KeepIf(trades.with)
	hooks.CloseOnStop(lifecycle, "herald-dialer", shared.Dialer.Close)
	return routers.Lookups{Shared: shared, Stock: s.StockLookups, WarmMap: s.WarmPeerMap}
}

// builtinRouting is Kubo's routing, counted, with Herald's look-ups in its DHT's place.
func builtinRouting(
	ctx context.Context, lifecycle fx.Lifecycle, stock libp2p.RoutingOption, s settings.Settings, counts *stockcount.Counts, dhts *lookups.DHTs,
	trades *bitswapTrades,
) libp2p.RoutingOption {
	return func(args libp2p.RoutingOptionArgs) (routing.Routing, error) {
		router, err := stock(args)
		if err != nil {
			return nil, err
		}
		how := newLookups(lifecycle, args, s, trades)
		if err := dhts.Open(ctx, router, args, how, os.Getenv("TEST_DHT_STUB") != ""); err != nil {
			return nil, errors.Join(err, dhts.Close(), how.Shared.Dialer.Close())
		}
		if dhts.Router != nil {
			counts.SetSubstitute(dhts.Router)
		}
		return counts.Wrap(router), nil
	}
}

// builtinDHTs are the node's lookups.DHTs once they are open.
type builtinDHTs struct{ *lookups.DHTs }

// ownDHTs comes after Kubo's DHT and before the provider, and so closes between them.
func ownDHTs(lifecycle fx.Lifecycle, _ *online.Node, dhts *lookups.DHTs) builtinDHTs {
	hooks.CloseOnStop(lifecycle, "herald-dht", dhts.Close)
	return builtinDHTs{dhts}
}
