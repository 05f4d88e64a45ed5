package ipns

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/namesys/republisher"
	"github.com/ipfs/boxo/routing/http/client"
	"github.com/ipfs/boxo/routing/offline"
	"github.com/ipfs/kubo/core/node/libp2p"
	irouting "github.com/ipfs/kubo/routing"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	"github.com/libp2p/go-libp2p-kad-dht/fullrt"
	psrouter "github.com/libp2p/go-libp2p-pubsub-router"
	record "github.com/libp2p/go-libp2p-record"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/routing"
	"go.uber.org/fx"

	"herald/configschema"
	"herald/plugin/internal/denylist"
	"herald/plugin/internal/lookups"
	"herald/plugin/internal/online"
	"herald/plugin/internal/stockcount"
	"herald/provider/kad"
	"herald/routers"
)

// NodeParts are the parts of a node that its republisher uses.
type NodeParts struct {
	fx.In
	Node      *online.Node
	DHTs      *lookups.DHTs
	Denylist  *denylist.List
	Tap       *Tap
	System    namesys.NameSystem
	Validator record.Validator
	Routers   []libp2p.Router `group:"routers"`
	Client    routing.Routing `optional:"true" name:"dhtc"`
	Self      crypto.PrivKey  `optional:"true"`
	Tree      *routers.Tree   `optional:"true"`
}

// ForNode returns the republisher of an online node.
func ForNode(in NodeParts) *Republisher {
	n := in.Node
	return New(Config{
		Publisher: in.System,
		Tap:       in.Tap,
		Records:   n.Repo.Datastore(),
		Self:      in.Self,
		Keystore:  n.Repo.Keystore(),
		Follows:   NewFollows(n.Repo.Datastore(), in.Denylist.Name),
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

// outlets are all the places that a `name publish` or a `name resolve` reaches.
func (in NodeParts) outlets() (outlets []Outlet) {
	var local []Store
	if in.Tree != nil {
		outlets, local = in.treeOutlets()
	} else if in.Node.Dual != nil {
		outlets, local = in.dualOutlets(), in.dualCopies()
	}
	for _, router := range in.Routers {
		outlets = append(outlets, otherOutlets(router.Routing)...)
	}
	if len(local) > 0 {
		outlets = append(outlets, ToStore("local copy", KindLocal, localCopy(local)))
	}
	return outlets
}

// mappedDHT is a router of type dht. Only it may choose where the node's copy of
// a record goes: Kubo's store is the one that an Amino router serves.
type mappedDHT interface {
	Mapped() *kad.DHT
	StoreValue(ctx context.Context, key string, value []byte, options ...routing.Option) error
}

func (in NodeParts) treeOutlets() (outlets []Outlet, local []Store) {
	dhts := in.Tree.DHTs(configschema.PutIPNS, configschema.GetIPNS)
	for _, store := range in.Tree.Stores() {
		outlet := ToStore(store.Name, KindRouter, Store{Put: store.Put, Get: store.Get})
		i := slices.IndexFunc(dhts, func(d routers.DHT) bool { return d.Name == store.Name })
		if i < 0 {
			outlets = append(outlets, outlet)
			continue
		}
		d := dhts[i]
		outlet.Kind, outlet.Ready = KindDHT, hasPeers(d.Standard)
		own, mapped := d.Router.(mappedDHT)
		if mapped && in.Node.BatchIPNS {
			outlet = ToDHT(d.Name, own.Mapped())
		} else if d.Sweep != nil && in.Node.BatchIPNS {
			outlet = ToDHT(d.Name, d.Sweep)
		}
		if store.Put == nil {
			outlet.Put = nil
		} else if mapped {
			local = append(local, Store{
				Put: func(ctx context.Context, key string, value []byte) error { return own.StoreValue(ctx, key, value) },
				Get: func(ctx context.Context, key string) ([]byte, error) {
					return d.Router.GetValue(ctx, key, routing.Offline)
				},
			})
		}
		outlets = append(outlets, outlet)
	}
	return outlets, local
}

var errNoServer = errors.New("no DHT server is known")

func hasPeers(d *dht.IpfsDHT) func() error {
	return func() error {
		if d != nil && d.RoutingTable().Size() == 0 {
			return errNoServer
		}
		return nil
	}
}

// dualOutlets reach the LAN while there is no WAN peer, as the dual DHT does. That
// is no substitute for a mandatory WAN, for which the names go on waiting.
func (in NodeParts) dualOutlets() []Outlet {
	n := in.Node
	wan, lan := in.half(online.WAN, in.DHTs.WAN, n.Dual.WAN), in.half(online.LAN, in.DHTs.LAN, n.Dual.LAN)
	outlets := []Outlet{Either("dht", KindDHT, func() Outlet {
		if n.WANIsMandatory() {
			return wan
		}
		return lan
	})}
	if n.PublicBootstrap && !n.Private {
		outlets = append(outlets, lan.While(func() bool { return !n.Dual.WANActive() }))
	}
	return outlets
}

// half goes by region, or without BatchIPNS with a look-up for each name, as Kubo would.
func (in NodeParts) half(name string, mapped *kad.DHT, standard *dht.IpfsDHT) Outlet {
	if mapped != nil && in.Node.BatchIPNS {
		return ToDHT(name, mapped)
	}
	walking := ToStore(name, KindDHT, StoreOf(standard))
	walking.Ready = hasPeers(standard)
	accelerated, ok := in.Client.(*fullrt.FullRT)
	if !ok || name != online.WAN {
		return walking
	}
	return Either(name, KindDHT, func() Outlet {
		if accelerated.Ready() {
			return ToStore(name, KindDHT, StoreOf(accelerated))
		}
		return walking
	})
}

// dualCopies are where Kubo's DHT clients keep what they put. The accelerated one
// uses the root of the datastore.
func (in NodeParts) dualCopies() []Store {
	root := in.Node.Repo.Datastore()
	copies := []Store{StoreOf(offline.NewOfflineRouter(irouting.DHTValueDatastore(root), in.Validator))}
	if _, accelerated := in.Client.(*fullrt.FullRT); accelerated {
		copies = append(copies, StoreOf(offline.NewOfflineRouter(root, in.Validator)))
	}
	return copies
}

// localCopy joins the node's own stores. A record that cannot be read from one,
// perhaps because it has expired, is no reason not to write it.
func localCopy(stores []Store) Store {
	return Store{
		Put: func(ctx context.Context, key string, value []byte) (err error) {
			for _, store := range stores {
				if outcome := store.Put(ctx, key, value); failed(outcome) {
					err = outcome
				}
			}
			return err
		},
		Get: func(ctx context.Context, key string) (newest []byte, _ error) {
			for _, store := range stores {
				if data, err := store.Get(ctx, key); err == nil && (newest == nil || beats(data, newest)) {
					newest = data
				}
			}
			return newest, nil
		},
	}
}

// otherOutlets returns an outlet for each part of a router but the DHTs and the tree.
func otherOutlets(router routing.Routing) (outlets []Outlet) {
	switch router := router.(type) {
	case *dual.DHT, *fullrt.FullRT, *routers.Tree, routinghelpers.Null:
		return nil
	case *irouting.Composer:
		return delegatedOutlets(router)
	case routinghelpers.ComposableRouter:
		for _, child := range router.Routers() {
			outlets = append(outlets, otherOutlets(child)...)
		}
		return outlets
	}
	pubsub := pubsubOf(router)
	if pubsub == nil {
		return []Outlet{ToStore("plugin", KindRouter, StoreOf(router))}
	}
	outlet := ToStore("pubsub", KindRouter, StoreOf(router))
	// The subscription stays if a resolve is waiting on it.
	outlet.Release = func(name ipns.Name) { _, _ = pubsub.Cancel(string(name.RoutingKey())) }
	return []Outlet{outlet}
}

func pubsubOf(router routing.Routing) *psrouter.PubsubValueStore {
	if composed, ok := router.(*routinghelpers.Compose); ok {
		if limited, ok := composed.ValueStore.(*routinghelpers.LimitedValueStore); ok {
			store, _ := limited.ValueStore.(*psrouter.PubsubValueStore)
			return store
		}
	}
	return nil
}

// delegatedOutlets returns the outlet of a delegated publisher, or of a delegated
// router that resolves names. For any other it returns none.
func delegatedOutlets(composer *irouting.Composer) []Outlet {
	router := composer.PutValueRouter
	name, publishes := stockcount.HostOf(router)
	if !publishes {
		router = composer.GetValueRouter
		var resolves bool
		if name, resolves = stockcount.HostOf(router); !resolves {
			return nil
		}
	}
	store := StoreOf(router)
	store.Get = func(ctx context.Context, key string) ([]byte, error) {
		data, err := router.GetValue(ctx, key)
		if errors.Is(err, ipns.ErrExpiredRecord) {
			return nil, routing.ErrNotFound
		}
		unknownPath := []int{http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusNotImplemented}
		if reply, ok := errors.AsType[*client.HTTPError](err); ok && slices.Contains(unknownPath, reply.StatusCode) {
			return nil, routing.ErrNotSupported
		}
		return data, err
	}
	if !publishes {
		store.Put = nil
	}
	return []Outlet{ToStore(name, KindRouter, store)}
}
