package wiring

import (
	"context"
	"errors"
	"fmt"
	"time"

	boxoprovider "github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/repo"
	irouting "github.com/ipfs/kubo/routing"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/multiformats/go-multihash"
	"go.uber.org/fx"
	"golang.org/x/sync/errgroup"

	"herald/internal/signal"
	"herald/migrations"
	"herald/provider"
)

// legacy is Kubo's legacy provider, plus the keys that Herald left queued.
type legacy struct {
	*node.LegacyProvider
	network *network
	backlog migrations.LegacyBacklog
	once    migrations.LegacyOnce
	// filled is closed once Herald's queue has been moved to the backlog.
	filled chan struct{}
	// cleared ends when `provide clear` drops the backlog.
	cleared    context.Context
	setCleared context.CancelFunc
}

// newLegacy calls Kubo's constructor, which is exported only as an fx option.
// The small graph is never started: startProvider does what its hooks would.
func newLegacy(n *network, router irouting.ProvideManyRouter) (*legacy, error) {
	l := &legacy{
		network: n,
		backlog: migrations.LegacyBacklog{Repo: n.repo.Datastore()},
		once:    migrations.LegacyOnce{Repo: n.repo.Datastore()},
		filled:  make(chan struct{}),
	}
	router = notingRouter{router, l}
	var built node.DHTProvider
	err := fx.New(
		fx.NopLogger,
		node.LegacyProviderOpt(
			n.Provider.Interval,
			n.config.Provide.Strategy.WithDefault(config.DefaultProvideStrategy),
			n.config.Routing.AcceleratedDHTClient.WithDefault(config.DefaultAcceleratedDHTClient),
			n.Provider.Workers.Max,
		),
		fx.Provide(func() (repo.Repo, irouting.ProvideManyRouter, boxoprovider.KeyChanFunc) { return n.repo, router, nil }),
		fx.Populate(&built),
	).Err()
	if err != nil {
		return nil, fmt.Errorf("building the legacy provider: %w", err)
	}
	stock, ok := built.(*node.LegacyProvider)
	if !ok {
		return nil, fmt.Errorf("building the legacy provider: Kubo made a %T", built)
	}
	l.LegacyProvider = stock
	l.cleared, l.setCleared = context.WithCancel(context.Background())
	return l, nil
}

// ProvideOnce notes the keys first, so that they outlast a restart.
func (l *legacy) ProvideOnce(keys ...multihash.Multihash) error {
	if err := l.once.Note(context.Background(), keys); err != nil {
		return err
	}
	return l.LegacyProvider.ProvideOnce(keys...)
}

// notingRouter strikes out the noted keys that the legacy provider has sent.
type notingRouter struct {
	irouting.ProvideManyRouter
	legacy *legacy
}

func (r notingRouter) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	err := r.ProvideManyRouter.Provide(ctx, key, announce)
	// A DHT that is interrupted, or has no peers, may report success.
	if err != nil || ctx.Err() != nil || !r.legacy.canAnnounce() {
		return err
	}
	return r.legacy.once.Sent(ctx, key.Hash())
}

// Ready passes on what the legacy provider asks of a router that can say.
func (r notingRouter) Ready() bool {
	router, ok := r.ProvideManyRouter.(boxoprovider.Ready)
	return !ok || router.Ready()
}

// Clear empties the backlog along with the legacy provider's own queue.
func (l *legacy) Clear() int {
	<-l.filled
	l.setCleared()
	dropped, err := l.backlog.Clear(context.Background())
	if err = errors.Join(err, l.once.Clear(context.Background())); err != nil {
		log.Errorf("clearing the keys that Herald had queued: %v", err)
	}
	return dropped + l.LegacyProvider.Clear()
}

// announceBacklog announces what Herald had queued, and what an earlier run dropped,
// the legacy way: one look-up for each key.
func (l *legacy) announceBacklog(ctx context.Context) {
	if _, none := l.network.router.(routinghelpers.Null); none {
		close(l.filled) // the queue stays as it is, for a run with routing
		return
	}
	err := l.fillBacklog(ctx)
	close(l.filled)
	if err != nil && ctx.Err() == nil {
		log.Errorf("handing Herald's queue to the legacy provider: %v; it is kept for the next start", err)
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.cleared, cancel)()
	retry(ctx, "announcing the keys that Herald had queued", func() error {
		announced, err := l.backlog.Drain(ctx, l.network.Provider.Workers.Max, l.announce)
		if announced > 0 {
			log.Infof("announced %d keys that Herald had queued", announced)
		}
		if err == nil {
			_, err = l.once.Drain(ctx, l.network.Provider.Workers.Max, l.announce)
		}
		return err
	})
}

func (l *legacy) fillBacklog(ctx context.Context) error {
	store := l.network.providerStore()
	if used, err := store.Has(ctx, provider.VersionKey); !used || err != nil {
		return err
	}
	if err := migrations.UpgradeStore(ctx, store); err != nil {
		return err
	}
	// Without a DHT known to be the one that counts, take what none has confirmed.
	var awaited []string
	if d, ok := mainDHT(l.network.tree); ok {
		awaited = []string{string(d.Protocol)}
	} else if l.network.dual != nil && l.network.wanIsMandatory() {
		awaited = []string{string(wanProtocol)}
	}
	err := l.backlog.Fill(ctx, func(add func(multihash.Multihash) error) error {
		return provider.EachQueued(ctx, store, awaited, func(key multihash.Multihash, _ bool) error { return add(key) })
	})
	if err != nil {
		return err
	}
	return provider.ClearQueued(ctx, store)
}

func (l *legacy) announce(ctx context.Context, keys []multihash.Multihash) error {
	const pollInterval = 250 * time.Millisecond
	for !l.canAnnounce() {
		if !signal.Sleep(ctx, pollInterval) {
			return ctx.Err()
		}
	}
	var group errgroup.Group
	for _, key := range keys {
		group.Go(func() error { return l.network.router.Provide(ctx, cid.NewCidV1(cid.Raw, key), true) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err() // a DHT that is interrupted may report success
}

// canAnnounce waits for the DHT that counts, since the dual DHT settles for the
// LAN while the WAN has no peers. A record without an address is refused unseen.
func (l *legacy) canAnnounce() bool {
	usable := func(d *dht.IpfsDHT) bool { return d.RoutingTable().Size() > 0 && len(d.FilteredAddrs()) > 0 }
	switch d, custom := mainDHT(l.network.tree); {
	case custom:
		return usable(d.Standard)
	case l.network.dual == nil:
		return true
	case l.network.wanIsMandatory():
		return usable(l.network.dual.WAN)
	}
	return usable(l.network.dual.LAN)
}
