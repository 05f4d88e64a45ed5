package ipns

import (
	"context"
	"slices"
	"time"

	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/namesys/republisher"
	"github.com/ipfs/boxo/routing/offline"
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
	"herald/plugin/internal/online"
	"herald/provider"
	"herald/routers"
)

// NodeParts are the parts of a node that its republisher uses.
type NodeParts struct {
	fx.In
	Node         *online.Node
	Destinations online.Destinations
	System       namesys.NameSystem
	Validator    record.Validator
	Routers      []libp2p.Router `group:"routers"`
	Self         crypto.PrivKey  `optional:"true"`
	Tree         *routers.Tree   `optional:"true"`
}

// ForNode returns the republisher of an online node.
func ForNode(in NodeParts) *Republisher {
	n := in.Node
	return New(Config{
		Publisher: in.System,
		Records:   n.Repo.Datastore(),
		Self:      in.Self,
		Keystore:  n.Repo.Keystore(),
		Period:    durationOr(n.Config.Ipns.RepublishPeriod, republisher.DefaultRebroadcastInterval),
		Lifetime:  durationOr(n.Config.Ipns.RecordLifetime, republisher.DefaultRecordLifetime),
		Outlets:   in.outlets(),
	})
}

// durationOr reads a setting that Kubo has validated.
func durationOr(setting string, fallback time.Duration) time.Duration {
	if d, err := time.ParseDuration(setting); err == nil && d > 0 {
		return d
	}
	return fallback
}

// outlets are all the places that a `name publish` reaches.
func (in NodeParts) outlets() (outlets []Outlet) {
	// The copy that a DHT keeps of what it puts. Under a tree only the router may
	// choose its place: Kubo's store is the one that an Amino router serves.
	var local []Putter
	if in.Tree == nil {
		local = append(local, offline.NewOfflineRouter(irouting.DHTValueDatastore(in.Node.Repo.Datastore()), in.Validator).PutValue)
		outlets = in.dualOutlets()
	} else {
		for _, d := range in.Tree.DHTs(configschema.PutIPNS) {
			if d.Sweep == nil {
				continue
			}
			outlets = append(outlets, ToDHT(d.Name, func() DHT { return d.Sweep }))
			if keeper, ok := d.Router.(valueKeeper); ok {
				local = append(local, keeper.StoreValue)
			}
		}
	}
	var others []Putter
	for _, router := range in.Routers {
		others = append(others, besideDHTs(router.Routing)...)
	}
	if len(others) > 0 {
		outlets = append(outlets, ToRouters("other routers", others...))
	}
	if len(local) > 0 {
		outlets = append(outlets, ToRouters("local copy", local...))
	}
	return outlets
}

// valueKeeper is a DHT router with a record store of its own.
type valueKeeper interface {
	StoreValue(ctx context.Context, key string, value []byte, options ...routing.Option) error
}

// dualOutlets reach the LAN while there is no WAN peer, as the dual DHT does. That
// is no substitute for a mandatory WAN, for which the names go on waiting.
func (in NodeParts) dualOutlets() []Outlet {
	n := in.Node
	outlets := []Outlet{ToDHT("dht", func() DHT {
		if n.WANIsMandatory() {
			return in.half(online.WAN)
		}
		return in.half(online.LAN)
	})}
	if n.PublicBootstrap && !n.Private {
		lan := ToDHT(online.LAN, func() DHT { return in.half(online.LAN) })
		outlets = append(outlets, lan.While(func() bool { return !n.Dual.WANActive() }))
	}
	return outlets
}

func (in NodeParts) half(name string) DHT {
	i := slices.IndexFunc(in.Destinations, func(d provider.Destination) bool { return d.Name == name })
	return in.Destinations[i].Target.(DHT)
}

// besideDHTs returns the ways to put a record to all of router but its swept DHTs.
func besideDHTs(router routing.Routing) (putters []Putter) {
	switch router := router.(type) {
	case *dual.DHT, *fullrt.FullRT:
		return nil
	case routinghelpers.ComposableRouter:
		for _, child := range router.Routers() {
			putters = append(putters, besideDHTs(child)...)
		}
		return putters
	}
	return []Putter{func(ctx context.Context, key string, value []byte, options ...routing.Option) error {
		return router.PutValue(routers.WithoutSweptDHTs(ctx), key, value, options...)
	}}
}
