// Package legacy runs Kubo's legacy provider where Herald's does not run.
package legacy

import (
	"context"
	"errors"
	"fmt"
	"time"

	boxoprovider "github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	irouting "github.com/ipfs/kubo/routing"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/multiformats/go-multihash"
	"go.uber.org/fx"
	"golang.org/x/sync/errgroup"

	"herald/internal/signal"
	"herald/migrations"
	"herald/plugin/internal/hooks"
	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/online"
	"herald/provider"
)

var log = logging.Logger("herald")

// Provider is Kubo's legacy provider, plus the keys that Herald left queued.
type Provider struct {
	*node.LegacyProvider
	node    *online.Node
	backlog migrations.LegacyBacklog
	once    migrations.LegacyOnce
	// filled is closed once Herald's queue has been moved to the backlog.
	filled chan struct{}
	// cleared ends when `provide clear` drops the backlog.
	cleared    context.Context
	setCleared context.CancelFunc
}

// New returns a provider that announces through router once it is started.
func New(n *online.Node, router irouting.ProvideManyRouter) (*Provider, error) {
	l := &Provider{
		node:    n,
		backlog: migrations.LegacyBacklog{Repo: n.Repo.Datastore()},
		once:    migrations.LegacyOnce{Repo: n.Repo.Datastore()},
		filled:  make(chan struct{}),
	}
	stock, err := kubocompat.NewLegacyProvider(node.LegacyProviderOpt(
		n.Provider.Interval,
		n.Config.Provide.Strategy.WithDefault(config.DefaultProvideStrategy),
		n.Config.Routing.AcceleratedDHTClient.WithDefault(config.DefaultAcceleratedDHTClient),
		n.Provider.Workers.Max,
	), n.Repo, notingRouter{router, l})
	if err != nil {
		return nil, fmt.Errorf("building the legacy provider: %w", err)
	}
	l.LegacyProvider = stock
	l.cleared, l.setCleared = context.WithCancel(context.Background())
	return l, nil
}

// Start runs the provider with the node. It announces keys again each interval.
func (l *Provider) Start(lifecycle fx.Lifecycle, keys boxoprovider.KeyChanFunc) {
	hooks.CloseOnStop(lifecycle, "legacy-provider", l.Close)
	lifecycle.Append(fx.StartHook(func() { l.SetKeyProvider(keys) }))
	hooks.RunInBackground(lifecycle, l.announceBacklog)
}

// ProvideOnce notes the keys first, so that they outlast a restart.
func (l *Provider) ProvideOnce(keys ...multihash.Multihash) error {
	if err := l.once.Note(context.Background(), keys); err != nil {
		return err
	}
	return l.LegacyProvider.ProvideOnce(keys...)
}

// notingRouter strikes out the noted keys that the legacy provider has sent.
type notingRouter struct {
	irouting.ProvideManyRouter
	legacy *Provider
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
func (l *Provider) Clear() int {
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
func (l *Provider) announceBacklog(ctx context.Context) {
	if _, none := l.node.Router.(routinghelpers.Null); none {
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
	hooks.Retry(ctx, "announcing the keys that Herald had queued", func() error {
		announced, err := l.backlog.Drain(ctx, l.node.Provider.Workers.Max, l.announce)
		if announced > 0 {
			log.Infof("announced %d keys that Herald had queued", announced)
		}
		if err == nil {
			_, err = l.once.Drain(ctx, l.node.Provider.Workers.Max, l.announce)
		}
		return err
	})
}

func (l *Provider) fillBacklog(ctx context.Context) error {
	store := l.node.ProviderStore()
	if used, err := store.Has(ctx, provider.VersionKey); !used || err != nil {
		return err
	}
	if err := migrations.UpgradeStore(ctx, store); err != nil {
		return err
	}
	// Without a DHT known to be the one that counts, take what none has confirmed.
	var awaited []string
	if d, ok := online.MainDHT(l.node.Tree); ok {
		awaited = []string{string(d.Protocol)}
	} else if l.node.Dual != nil && l.node.WANIsMandatory() {
		awaited = []string{string(online.WANProtocol)}
	}
	err := l.backlog.Fill(ctx, func(add func(multihash.Multihash) error) error {
		return provider.EachQueued(ctx, store, awaited, func(key multihash.Multihash, _ bool) error { return add(key) })
	})
	if err != nil {
		return err
	}
	return provider.ClearQueued(ctx, store)
}

func (l *Provider) announce(ctx context.Context, keys []multihash.Multihash) error {
	const pollInterval = 250 * time.Millisecond
	for !l.canAnnounce() {
		if !signal.Sleep(ctx, pollInterval) {
			return ctx.Err()
		}
	}
	var group errgroup.Group
	for _, key := range keys {
		group.Go(func() error {
			err := l.node.Router.Provide(ctx, cid.NewCidV1(cid.Raw, key), true)
			if _, refused := errors.AsType[*provider.RefusedError](err); refused {
				log.Errorf("announcing %s: %v", cid.NewCidV1(cid.Raw, key), err)
				return nil // or it would hold up the rest of the backlog for ever
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err() // a DHT that is interrupted may report success
}

// canAnnounce waits for the DHT that counts, since the dual DHT settles for the
// LAN while the WAN has no peers. A record without an address is refused unseen.
func (l *Provider) canAnnounce() bool {
	usable := func(d *dht.IpfsDHT) bool { return d.RoutingTable().Size() > 0 && len(d.FilteredAddrs()) > 0 }
	switch d, custom := online.MainDHT(l.node.Tree); {
	case custom:
		return usable(d.Standard)
	case l.node.Dual == nil:
		return true
	case l.node.WANIsMandatory():
		return usable(l.node.Dual.WAN)
	}
	return usable(l.node.Dual.LAN)
}
