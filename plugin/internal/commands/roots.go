package commands

import (
	"context"
	"fmt"
	"maps"
	"reflect"
	"sync"

	"github.com/ipfs/go-cid"
	oldcmds "github.com/ipfs/kubo/commands"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/multiformats/go-multihash"

	"herald/plugin/internal/wiring"
	"herald/provider"
	"herald/routers"
)

const (
	fastRootOption = "fast-provide-root"
	fastDAGOption  = "fast-provide-dag"
	fastWaitOption = "fast-provide-wait"
)

// fastProvide sends the roots of a command through the provider, ahead of any
// backlog. Kubo would give each a DHT look-up of its own, outside the
// connection budget and without receipts.
func fastProvide(c call) error {
	cfg, err := c.node.Repo.Config()
	if err != nil {
		return err
	}
	option := func(name string, setting config.Flag, fallback bool) bool {
		value, given := c.req.Options[name].(bool)
		return config.ResolveBoolFromConfig(value, given, setting, fallback)
	}
	wait := option(fastWaitOption, cfg.Import.FastProvideWait, config.DefaultFastProvideWait)
	wholeDAG := option(fastDAGOption, cfg.Import.FastProvideDAG, config.DefaultFastProvideDAG)

	if wholeDAG && c.node.ProvidingStrategy&(config.ProvideStrategyPinned|config.ProvideStrategyMFS) != 0 {
		return c.proceedWith(func(view *core.IpfsNode) {
			view.Provider = &rootFirst{DHTProvider: view.Provider, herald: c.provider}
		})
	}

	req := *c.req
	req.Options = maps.Clone(req.Options)
	if wholeDAG {
		// Under the other strategies Kubo walks no DAG, and would skip the root too.
		req.Options[fastDAGOption], req.Options[fastRootOption] = false, true
	}
	// Kubo then hands over the root before it replies. Whether that also waits for
	// receipts is up to the router.
	req.Options[fastWaitOption] = true
	c.req = &req
	return c.proceedWith(func(view *core.IpfsNode) {
		view.DHTClient = c.rootRouter(wait)
	})
}

// announceRoots serves `routing provide`, which returns once its CIDs are held.
func announceRoots(c call) error {
	return c.proceedWith(func(view *core.IpfsNode) {
		view.DHTClient = c.rootRouter(true)
	})
}

// proceedWith runs the command on an altered shallow copy of the node. The node
// itself must keep its DHTClient, which other commands read by concrete type.
func (c call) proceedWith(alter func(view *core.IpfsNode)) error {
	shared, ok := c.env.(*oldcmds.Context)
	if !ok {
		return fmt.Errorf("unexpected command environment %T", c.env)
	}
	// The one lock in a node guards a field that only garbage collection reads,
	// and that never runs on the copy. Reflection says so to vet.
	view := new(core.IpfsNode)
	reflect.ValueOf(view).Elem().Set(reflect.ValueOf(c.node).Elem())
	alter(view)

	// Built now, the core API stays on the real node.
	if _, err := shared.GetAPI(); err != nil {
		return err
	}
	env := *shared
	env.ClearCachedNode()
	env.ConstructNode = func() (*core.IpfsNode, error) { return view, nil }
	c.env = &env
	return c.proceed()
}

// rootRouter stands in for the DHT client in commands that only provide with it.
type rootRouter struct {
	routinghelpers.Null
	provider *provider.Provider
	// tree is nil unless Routing.Type is custom.
	tree *routers.Tree
	wait bool
}

func (c call) rootRouter(wait bool) rootRouter {
	tree, _ := wiring.Tree(c.node)
	return rootRouter{provider: c.provider, tree: tree, wait: wait}
}

func (r rootRouter) Provide(ctx context.Context, root cid.Cid, _ bool) error {
	if root.Prefix().MhType == multihash.IDENTITY {
		return nil // the CID holds the content
	}
	// Kubo has checked that the strategy covers the root, but under "pinned" it
	// has not always queued it.
	if err := r.provider.StartProviding(false, root.Hash()); err != nil {
		return err
	}
	if r.wait && r.tree != nil {
		return r.tree.Announce(ctx, r.provider, root.Hash())
	}
	if r.wait {
		return r.provider.Announce(ctx, root.Hash())
	}
	r.provider.Prioritize(root.Hash())
	return nil
}

// rootFirst prioritizes the first key of --fast-provide-dag's walk: its root.
type rootFirst struct {
	node.DHTProvider
	herald *provider.Provider
	first  sync.Once
}

func (r *rootFirst) StartProviding(force bool, keys ...multihash.Multihash) error {
	err := r.DHTProvider.StartProviding(force, keys...)
	r.first.Do(func() { r.herald.Prioritize(keys...) })
	return err
}
