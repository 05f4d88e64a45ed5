package wiring

import (
	"context"
	"fmt"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/filestore"
	"github.com/ipfs/boxo/mfs"
	pin "github.com/ipfs/boxo/pinning/pinner"
	boxoprovider "github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/core/node/helpers"
	irouting "github.com/ipfs/kubo/routing"
	"go.uber.org/fx"

	"herald/migrations"
	"herald/plugin/internal/names"
	"herald/plugin/internal/settings"
	"herald/plugin/internal/strategy"
	"herald/provider"
)

var providerPrefix = datastore.NewKey("/herald/provider")

// Sweep is Herald's provider as Kubo sees it.
type Sweep struct {
	*provider.Provider
	// Settings are those that it started with; the config may have changed since.
	Settings settings.Settings
	// Names is nil unless IPNS names are republished in batches.
	Names *names.Republisher
	// Recent is what the strategy has gained since its last walk.
	Recent strategy.Recent
	// Commands end before the provider closes.
	Commands *Commands
}

// RefreshSchedule has nothing to do, since every stored key is scheduled. Kubo
// calls it at start and each interval, when the provider already walks.
func (*Sweep) RefreshSchedule() error { return nil }

// Running returns Herald's provider if the node runs it.
func Running(n *core.IpfsNode) (*Sweep, bool) {
	sweep, ok := n.Provider.(*Sweep)
	return sweep, ok
}

func (n *network) providerStore() datastore.Batching {
	return namespace.Wrap(n.repo.Datastore(), providerPrefix)
}

func chooseProvider(ctx helpers.MetricsCtx, n *network, to destinations, router irouting.ProvideManyRouter) (node.DHTProvider, error) {
	if n == nil || !n.Enabled || n.tree != nil && len(n.tree.Announcers()) == 0 {
		return &node.NoopProvider{}, nil
	}
	if len(to) == 0 {
		return newLegacy(n, router)
	}
	cfg := n.Provider
	cfg.Datastore, cfg.Destinations = n.providerStore(), to
	if err := migrations.UpgradeStore(ctx, cfg.Datastore); err != nil {
		return nil, err
	}
	p, err := provider.New(ctx, cfg)
	if err != nil {
		return nil, fmt.Errorf("opening Herald's provider: %w", err)
	}
	return &Sweep{Provider: p, Settings: n.Settings, Commands: newCommands()}, nil
}

func watchPins(pinner pin.Pinner, chosen node.DHTProvider) pin.Pinner {
	switch sweep, ok := chosen.(*Sweep); {
	case !ok:
		return pinner
	case sweep.Settings.Strategy&config.ProvideStrategyAll != 0:
		return strategy.Watch(pinner, nil) // each block is queued as it is stored
	default:
		return strategy.Watch(pinner, &sweep.Recent)
	}
}

// startIn is what the provider reads. It comes later than the provider, because
// blockstore, pinner and MFS are built on that.
type startIn struct {
	fx.In
	Lifecycle  fx.Lifecycle
	Network    *network
	Chosen     node.DHTProvider
	Blockstore blockstore.Blockstore
	Filestore  *filestore.Filestore `optional:"true"`
	Pinner     pin.Pinner
	MFS        *mfs.Root
	StockKeys  boxoprovider.KeyChanFunc `optional:"true"`
}

// startProvider adds its hooks last, so the provider stops before what it reads.
func startProvider(in startIn) {
	switch chosen := in.Chosen.(type) {
	case *Sweep:
		startSweep(in, chosen.Provider, &chosen.Recent)
		in.Lifecycle.Append(fx.StopHook(chosen.Commands.stop))
	case *legacy:
		closeOnStop(in.Lifecycle, "legacy-provider", chosen.Close)
		in.Lifecycle.Append(fx.StartHook(func() { chosen.SetKeyProvider(in.StockKeys) }))
		runInBackground(in.Lifecycle, chosen.announceBacklog)
	}
}

func startSweep(in startIn, p *provider.Provider, recent *strategy.Recent) {
	repo := in.Network.repo.Datastore()
	sources := strategy.Sources(strategy.Content{
		Datastore:  repo,
		Filestore:  in.Filestore != nil,
		Blockstore: in.Blockstore,
		Pinner:     in.Pinner,
		MFS:        in.MFS,
	}, in.Network.Strategy, in.Network.BloomFPRate)

	in.Network.handOverOnStop(in.Lifecycle)
	closeOnStop(in.Lifecycle, "herald-provider", p.Close)
	sources.Strategy = in.Network.takeOverFromStock(in.Lifecycle, p, recent.Following(sources.Strategy))
	in.Lifecycle.Append(fx.StartHook(func() { p.Start(sources) }))
	runInBackground(in.Lifecycle, func(ctx context.Context) { in.Network.reviveLevelDB(ctx, p) })
	runInBackground(in.Lifecycle, func(ctx context.Context) {
		retry(ctx, "taking over the legacy provider's queue", func() error {
			moved, err := migrations.TakeOverLegacyQueue(ctx, repo, p)
			if moved > 0 {
				log.Infof("took over %d keys that were queued for the legacy provider", moved)
			}
			return err
		})
	})
}
