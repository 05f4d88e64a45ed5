package wiring

import (
	"context"
	"slices"
	"time"

	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/namesys/republisher"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/boxo/routing/offline"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/core/node/libp2p"
	irouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	"github.com/libp2p/go-libp2p-kad-dht/fullrt"
	record "github.com/libp2p/go-libp2p-record"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/routing"
	"go.uber.org/fx"

	"herald/configschema"
	"herald/plugin/internal/names"
	"herald/provider"
	"herald/routers"
)

// holdableRouter is seen by Kubo's constructors alone, the name system's among them.
func holdableRouter(router irouting.ProvideManyRouter, n *network) irouting.ProvideManyRouter {
	if n == nil || !n.BatchIPNS {
		return router
	}
	return names.Holdable(router)
}

// idleStockRepublisher takes publishing away from the only part of Kubo's own
// graph that asks for the name system. The node keeps the real one.
func idleStockRepublisher(system namesys.NameSystem, chosen node.DHTProvider) namesys.NameSystem {
	if sweep, ok := chosen.(*Sweep); ok && sweep.Settings.BatchIPNS {
		return resolveOnly{system}
	}
	return system
}

type resolveOnly struct{ namesys.NameSystem }

func (resolveOnly) Publish(context.Context, crypto.PrivKey, path.Path, ...namesys.PublishOption) error {
	return nil
}

type republisherIn struct {
	fx.In
	Lifecycle    fx.Lifecycle
	Network      *network
	Chosen       node.DHTProvider
	Destinations destinations
	System       namesys.NameSystem
	Validator    record.Validator
	Routers      []libp2p.Router `group:"routers"`
	Self         crypto.PrivKey  `optional:"true"`
	Tree         *routers.Tree   `optional:"true"`
}

func startRepublisher(in republisherIn) {
	n := in.Network
	if n == nil || !n.BatchIPNS {
		return
	}
	sweep, ok := in.Chosen.(*Sweep)
	if !ok {
		log.Info("this routing gives Herald's provider nowhere to announce, so Kubo republishes the IPNS names")
		return
	}
	sweep.Names = names.New(names.Config{
		Publisher: in.System,
		Records:   n.repo.Datastore(),
		Self:      in.Self,
		Keystore:  n.repo.Keystore(),
		Period:    durationOr(n.config.Ipns.RepublishPeriod, republisher.DefaultRebroadcastInterval),
		Lifetime:  durationOr(n.config.Ipns.RecordLifetime, republisher.DefaultRecordLifetime),
		Outlets:   in.outlets(),
	})
	runInBackground(in.Lifecycle, sweep.Names.Run)
}

// durationOr reads a setting that Kubo has validated.
func durationOr(setting string, fallback time.Duration) time.Duration {
	if d, err := time.ParseDuration(setting); err == nil && d > 0 {
		return d
	}
	return fallback
}

// outlets are all the places that a `name publish` reaches.
func (in republisherIn) outlets() (outlets []names.Outlet) {
	// The copy that a DHT keeps of what it puts. Under a tree only the router may
	// choose its place: Kubo's store is the one that an Amino router serves.
	var local []names.Putter
	if in.Tree == nil {
		local = append(local, offline.NewOfflineRouter(irouting.DHTValueDatastore(in.Network.repo.Datastore()), in.Validator).PutValue)
		outlets = in.dualOutlets()
	} else {
		for _, d := range in.Tree.DHTs(configschema.PutIPNS) {
			if d.Sweep == nil {
				continue
			}
			outlets = append(outlets, names.ToDHT(d.Name, func() names.DHT { return d.Sweep }))
			if keeper, ok := d.Router.(valueKeeper); ok {
				local = append(local, keeper.StoreValue)
			}
		}
	}
	var others []names.Putter
	for _, router := range in.Routers {
		others = append(others, besideDHTs(router.Routing)...)
	}
	if len(others) > 0 {
		outlets = append(outlets, names.ToRouters("other routers", others...))
	}
	if len(local) > 0 {
		outlets = append(outlets, names.ToRouters("local copy", local...))
	}
	return outlets
}

// valueKeeper is a DHT router with a record store of its own.
type valueKeeper interface {
	StoreValue(ctx context.Context, key string, value []byte, options ...routing.Option) error
}

// dualOutlets reach the LAN while there is no WAN peer, as the dual DHT does. That
// is no substitute for a mandatory WAN, for which the names go on waiting.
func (in republisherIn) dualOutlets() []names.Outlet {
	n := in.Network
	outlets := []names.Outlet{names.ToDHT("dht", func() names.DHT {
		if n.wanIsMandatory() {
			return in.half(WAN)
		}
		return in.half(LAN)
	})}
	if n.publicBootstrap && !n.private {
		lan := names.ToDHT(LAN, func() names.DHT { return in.half(LAN) })
		outlets = append(outlets, lan.While(func() bool { return !n.dual.WANActive() }))
	}
	return outlets
}

func (in republisherIn) half(name string) names.DHT {
	i := slices.IndexFunc(in.Destinations, func(d provider.Destination) bool { return d.Name == name })
	return in.Destinations[i].Target.(names.DHT)
}

// besideDHTs returns the ways to put a record to all of router but its swept DHTs.
func besideDHTs(router routing.Routing) (putters []names.Putter) {
	switch router := router.(type) {
	case *dual.DHT, *fullrt.FullRT:
		return nil
	case routinghelpers.ComposableRouter:
		for _, child := range router.Routers() {
			putters = append(putters, besideDHTs(child)...)
		}
		return putters
	}
	return []names.Putter{func(ctx context.Context, key string, value []byte, options ...routing.Option) error {
		return router.PutValue(routers.WithoutSweptDHTs(ctx), key, value, options...)
	}}
}
