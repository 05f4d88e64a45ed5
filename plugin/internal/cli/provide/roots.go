package provide

import (
	"context"
	"fmt"
	"maps"
	"sync"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"

	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/strategy"
)

const (
	fastRootOption = "fast-provide-root"
	fastDAGOption  = "fast-provide-dag"
	fastWaitOption = "fast-provide-wait"

	// awaitedRoots is how many of a command's roots wait for receipts at a time.
	awaitedRoots = 16
)

// fastProvide sends the roots of a command through the provider, ahead of any
// backlog. Kubo would give each a DHT look-up of its own, outside the
// connection budget and without receipts.
func fastProvide(c call) error {
	cfg, err := c.Node.Repo.Config()
	if err != nil {
		return err
	}
	wait := c.flag(fastWaitOption, cfg.Import.FastProvideWait, config.DefaultFastProvideWait)
	wholeDAG := c.flag(fastDAGOption, cfg.Import.FastProvideDAG, config.DefaultFastProvideDAG)
	if !wholeDAG && !c.flag(fastRootOption, cfg.Import.FastProvideRoot, config.DefaultFastProvideRoot) {
		return c.Next()
	}
	roots := &rootSet{}
	c = c.notingPins(roots)
	c.Req.Options = maps.Clone(c.Req.Options)
	// Kubo then hands over its keys before it replies, and they are saved with the rest.
	c.Req.Options[fastWaitOption] = true
	walks := wholeDAG && c.Node.ProvidingStrategy&(config.ProvideStrategyPinned|config.ProvideStrategyMFS) != 0
	if wholeDAG && !walks {
		// Under the other strategies Kubo walks no DAG, and would skip the root too.
		c.Req.Options[fastDAGOption], c.Req.Options[fastRootOption] = false, true
	}
	c.Call, err = c.WithNode(func(view *core.IpfsNode) {
		view.DHTClient = rootRouter{provide: func(_ context.Context, root cid.Cid) error {
			roots.add(root)
			return nil
		}}
		if walks {
			view.Provider = &rootFirst{DHTProvider: view.Provider, roots: roots}
		}
	})
	if err != nil {
		return err
	}
	return c.NextThen(func() error { return c.sendRoots(roots.take(), wait) })
}

// pinsFirst does the same for the commands that pin and have no fast-provide options.
func pinsFirst(c call) error {
	cfg, err := c.Node.Repo.Config()
	if err != nil {
		return err
	}
	if !cfg.Import.FastProvideRoot.WithDefault(config.DefaultFastProvideRoot) {
		return c.Next()
	}
	roots := &rootSet{}
	return c.notingPins(roots).NextThen(func() error { return c.sendRoots(roots.take(), false) })
}

// announceRoots serves `routing provide`, which returns once its CIDs are held.
func announceRoots(c call) error {
	return c.NextWith(func(view *core.IpfsNode) {
		view.DHTClient = rootRouter{provide: func(ctx context.Context, root cid.Cid) error {
			if isIdentity(root) {
				return nil
			}
			return c.announce(ctx, root.Hash())
		}}
	})
}

func (c call) flag(option string, setting config.Flag, fallback bool) bool {
	value, given := c.Req.Options[option].(bool)
	return config.ResolveBoolFromConfig(value, given, setting, fallback)
}

// notingPins returns the call with a request of its own, whose pins count as
// roots if the strategy covers them. Kubo names only the last of `add a b c`.
func (c call) notingPins(roots *rootSet) call {
	req := *c.Req
	if config.ShouldProvideForStrategy(c.settings.Strategy, true, true, false) {
		req.Context = strategy.OnPin(req.Context, roots.add)
	}
	c.Req = &req
	return c
}

// sendRoots also queues the keys, which under "pinned" Kubo has not always done.
func (c call) sendRoots(keys []multihash.Multihash, wait bool) error {
	var err error
	if wait {
		var sends errgroup.Group
		sends.SetLimit(awaitedRoots)
		for _, key := range keys {
			sends.Go(func() error { return c.announce(c.Req.Context, key) })
		}
		err = sends.Wait()
	} else if keys = announceable(keys); len(keys) > 0 {
		err = c.provider.StartProviding(false, keys...)
		c.provider.Prioritize(keys...)
	}
	if err != nil {
		return fmt.Errorf("fast-provide: %w", err)
	}
	return nil
}

// announce keeps a key, and returns on its receipts.
func (c call) announce(ctx context.Context, key multihash.Multihash) error {
	if err := c.provider.StartProviding(false, key); err != nil {
		return err
	}
	if tree, custom := fxgraph.Tree(c.Node); custom {
		return tree.Announce(ctx, c.provider, key)
	}
	return c.provider.Announce(ctx, key)
}

// rootSet gathers the distinct roots of one command.
type rootSet struct {
	mu   sync.Mutex
	keys map[string]bool
}

func (s *rootSet) add(root cid.Cid) {
	if isIdentity(root) {
		return // the CID holds the content
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keys == nil {
		s.keys = map[string]bool{}
	}
	s.keys[string(root.Hash())] = true
}

func (s *rootSet) take() (keys []multihash.Multihash) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key := range s.keys {
		keys = append(keys, multihash.Multihash(key))
	}
	s.keys = nil
	return keys
}

// rootRouter stands in for the DHT client in commands that only provide with it.
type rootRouter struct {
	routinghelpers.Null
	provide func(context.Context, cid.Cid) error
}

func (r rootRouter) Provide(ctx context.Context, root cid.Cid, _ bool) error {
	return r.provide(ctx, root)
}

// rootFirst notes the first key of --fast-provide-dag's walk: its root.
type rootFirst struct {
	node.DHTProvider
	roots *rootSet
	first sync.Once
}

func (r *rootFirst) StartProviding(force bool, keys ...multihash.Multihash) error {
	if len(keys) > 0 {
		r.first.Do(func() { r.roots.add(cid.NewCidV1(cid.Raw, keys[0])) })
	}
	return r.DHTProvider.StartProviding(force, keys...)
}
