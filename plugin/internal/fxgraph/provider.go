package fxgraph

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/filestore"
	"github.com/ipfs/boxo/mfs"
	pin "github.com/ipfs/boxo/pinning/pinner"
	boxoprovider "github.com/ipfs/boxo/provider"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/core/node/helpers"
	irouting "github.com/ipfs/kubo/routing"
	"github.com/multiformats/go-multihash"
	"go.uber.org/fx"

	"herald/migrations"
	"herald/plugin/internal/denylist"
	"herald/plugin/internal/hooks"
	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/legacy"
	"herald/plugin/internal/online"
	"herald/plugin/internal/settings"
	"herald/plugin/internal/strategy"
	"herald/provider"
)

// Provider is Herald's provider as Kubo sees it.
type Provider struct {
	*provider.Provider
	// Settings are those that it started with; the config may have changed since.
	Settings settings.Settings
	// Tracker gives it the keys that its strategies cover.
	Tracker *strategy.Tracker
	// Commands end before the provider closes.
	Commands *kubocompat.Commands

	heir heir
}

// StartProviding takes its keys as asked for by name, since Kubo's own hooks are
// muted. The core API does not force them, and a walk would drop them unsent.
func (p *Provider) StartProviding(_ bool, keys ...multihash.Multihash) error {
	return p.Provider.StartProviding(true, p.heir.allowed(keys)...)
}

// RefreshSchedule has nothing to do, since every stored key is scheduled. Kubo
// calls it at start and each interval, when the provider already walks.
func (*Provider) RefreshSchedule() error { return nil }

// Running returns Herald's provider if the node runs it.
func Running(n *core.IpfsNode) (*Provider, bool) {
	running, ok := n.Provider.(*Provider)
	return running, ok
}

func chooseProvider(ctx helpers.MetricsCtx, n *online.Node, to online.Destinations, router irouting.ProvideManyRouter, denied *denylist.List) (node.DHTProvider, error) {
	if n == nil || !n.Enabled || n.Tree != nil && len(n.Tree.Announcers()) == 0 {
		return &node.NoopProvider{}, nil
	}
	if len(to) == 0 {
		return legacy.New(n, router)
	}
	cfg := n.Provider
	cfg.Datastore, cfg.Destinations = n.ProviderStore(), to
	var bloomFPRate uint
	if unique := nameStrategies(&cfg, n.Strategy); unique {
		bloomFPRate = n.BloomFPRate
	}
	if err := migrations.UpgradeStore(ctx, cfg.Datastore); err != nil {
		return nil, err
	}
	p, err := provider.New(ctx, cfg)
	if err != nil {
		return nil, fmt.Errorf("opening Herald's provider: %w", err)
	}
	return &Provider{
		Provider: p, Settings: n.Settings, Tracker: newTracker(p, bloomFPRate, denied), Commands: kubocompat.NewCommands(),
		heir: newHeir(p, cfg, n.Strategy, denied),
	}, nil
}

// startIn is what the provider reads. It comes later than the provider, because
// blockstore, pinner and MFS are built on that.
type startIn struct {
	fx.In
	Lifecycle  fx.Lifecycle
	Node       *online.Node
	Chosen     node.DHTProvider
	Blockstore blockstore.Blockstore
	Filestore  *filestore.Filestore `optional:"true"`
	Pinner     pin.Pinner
	MFS        *mfs.Root
	Denylist   *denylist.List
	Context    helpers.MetricsCtx
	StockKeys  boxoprovider.KeyChanFunc `optional:"true"`
}

// startProvider adds its hooks last, so the provider stops before what it reads.
func startProvider(in startIn) {
	switch chosen := in.Chosen.(type) {
	case *Provider:
		startHerald(in, chosen)
		in.Lifecycle.Append(fx.StopHook(chosen.Commands.Stop))
	case *legacy.Provider:
		chosen.Start(in.Lifecycle, in.StockKeys)
	}
}

func startHerald(in startIn, chosen *Provider) {
	p, tracker, repo := chosen.Provider, chosen.Tracker, in.Node.Repo.Datastore()
	sources := tracker.Attach(in.Context, strategy.Content{
		Datastore: repo, Blockstore: in.Blockstore, Pinner: in.Pinner, MFS: in.MFS, Denylist: in.Denylist,
		Filestore: in.Filestore, FilestoreRoot: filepath.Dir(in.Node.Repo.Path()),
	})

	handOverOnStop(in.Lifecycle, in.Node)
	hooks.CloseOnStop(in.Lifecycle, "herald-provider", p.Close)
	sources.Select = takeOverFromStock(in.Lifecycle, in.Node, chosen.heir, sources.Select)
	in.Lifecycle.Append(fx.StartHook(func() { p.Start(sources) }))
	hooks.RunInBackground(in.Lifecycle, tracker.Run)
	hooks.RunInBackground(in.Lifecycle, func(ctx context.Context) { in.Denylist.Follow(ctx, tracker.Changed) })
	hooks.RunInBackground(in.Lifecycle, func(ctx context.Context) {
		kubocompat.ReviveLevelDB(ctx, in.Node.Repo, in.Node.Config.Datastore.Spec, func() bool { return p.Health().StoreError != "" })
	})
	hooks.RunInBackground(in.Lifecycle, func(ctx context.Context) {
		hooks.Retry(ctx, "taking over the legacy provider's queue", func() error {
			moved, err := migrations.TakeOverLegacyQueue(ctx, repo, chosen.heir)
			if moved > 0 {
				log.Infof("took over %d keys that were queued for the legacy provider", moved)
			}
			return err
		})
	})
}
