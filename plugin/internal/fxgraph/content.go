package fxgraph

import (
	"path/filepath"
	"slices"

	"github.com/ipfs-shipyard/nopfs"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/filestore"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node"
	"github.com/multiformats/go-multihash"
	"go.uber.org/fx"

	"herald/plugin/internal/denylist"
	"herald/plugin/internal/strategy"
	"herald/provider"
)

// Content returns what a node holds, whichever provider it has.
func Content(n *core.IpfsNode) strategy.Content {
	content := strategy.Content{
		Datastore: n.Repo.Datastore(), Blockstore: n.Blockstore, Pinner: n.Pinning, MFS: n.FilesRoot,
		Filestore: n.Filestore, FilestoreRoot: filepath.Dir(n.Repo.Path()),
	}
	if blocks, ok := n.BaseBlocks.(listedBlocks); ok {
		content.Denylist = blocks.list
	}
	return content
}

// listedBlocks carries the denylists to commands. Kubo's node has no field for them.
type listedBlocks struct {
	node.BaseBlocks
	list *denylist.List
}

// nameStrategies gives the provider and each destination the name of a strategy.
// It reports whether one of them has +unique.
func nameStrategies(cfg *provider.Config, fallback config.ProvideStrategy) (unique bool) {
	cfg.Destinations = slices.Clone(cfg.Destinations)
	for i := range cfg.Destinations {
		d, own := &cfg.Destinations[i], fallback
		if d.Strategy != "" {
			own = config.MustParseProvideStrategy(d.Strategy) // configschema has checked it
		}
		d.Strategy = strategy.Name(own)
		unique = unique || own&config.ProvideStrategyUnique != 0
	}
	// Provide.Strategy is neither walked nor stored if every router has its own.
	cfg.Strategy = strategy.Name(fallback)
	if !slices.ContainsFunc(cfg.Destinations, func(d provider.Destination) bool { return d.Strategy == cfg.Strategy }) {
		cfg.Strategy = cfg.Destinations[0].Strategy
	}
	return unique
}

func newTracker(p *provider.Provider, bloomFPRate uint, denied *denylist.List) *strategy.Tracker {
	options := strategy.Options{BloomFPRate: bloomFPRate, Denylist: denied}
	for _, name := range p.Strategies() {
		options.Strategies = append(options.Strategies, config.MustParseProvideStrategy(name))
	}
	return strategy.NewTracker(p, options)
}

type blockerIn struct {
	fx.In
	Blocker *nopfs.Blocker `optional:"true"`
}

func newDenylist(in blockerIn) *denylist.List { return denylist.New(in.Blocker) }

func watchPins(pinner pin.Pinner, chosen node.DHTProvider) pin.Pinner {
	if herald, ok := chosen.(*Provider); ok {
		return herald.Tracker.WatchPins(pinner)
	}
	return pinner
}

func watchBlocks(blocks node.BaseBlocks, chosen node.DHTProvider, list *denylist.List) node.BaseBlocks {
	if herald, ok := chosen.(*Provider); ok {
		blocks = herald.Tracker.WatchBlocks(blocks)
	}
	if list != nil {
		blocks = listedBlocks{blocks, list}
	}
	return blocks
}

type filestoreIn struct {
	fx.In
	Blocks    blockstore.GCBlockstore
	Filestore *filestore.Filestore `optional:"true"`
	Chosen    node.DHTProvider
}

func watchFilestore(in filestoreIn) blockstore.GCBlockstore {
	if herald, ok := in.Chosen.(*Provider); ok && in.Filestore != nil {
		return herald.Tracker.WatchFilestore(in.Blocks)
	}
	return in.Blocks
}

// ignoreKubosKeys keeps Kubo's blockstore, pinner and MFS from handing Herald keys.
// They know only Provide.Strategy, and hand over more than it covers: the blocks of
// a pin that then fails, chunks under +entities, and each passing state of MFS.
func ignoreKubosKeys(chosen node.DHTProvider) node.DHTProvider {
	if _, ok := chosen.(*Provider); ok {
		return takesNoKeys{chosen}
	}
	return chosen
}

type takesNoKeys struct{ node.DHTProvider }

func (takesNoKeys) StartProviding(bool, ...multihash.Multihash) error { return nil }
