package tree

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"

	"herald/configschema"
	"herald/provider"
	"herald/routers/internal/group"
)

// singleProvides bounds the Provide calls at a time to a router without ProvideMany.
const singleProvides = 16

// leaf is a router at which the provide method ends.
type leaf struct {
	*node
	// delay is the sum of ExecuteAfter on the quickest way down.
	delay        time.Duration
	destinations []provider.Destination
}

// findLeaves lists the leaves in the order of the config.
func (t *Tree) findLeaves(config Config) {
	delays := map[*node]time.Duration{}
	var order []*node
	var visit func(n *node, delay time.Duration)
	visit = func(n *node, delay time.Duration) {
		before, seen := delays[n]
		if !n.provides() || seen && before <= delay {
			return
		}
		if delays[n] = delay; !seen {
			order = append(order, n)
		}
		for i, child := range n.children {
			visit(child, delay+n.config.Children[i].ExecuteAfter)
		}
	}
	visit(t.methods[configschema.Provide], 0)

	taken := map[string]bool{}
	for _, n := range order {
		if len(n.children) > 0 {
			continue
		}
		l := &leaf{node: n, delay: delays[n]}
		t.leaves = append(t.leaves, l)
		if config.Sweep {
			l.openDestinations(func() bool { return t.mandatory(n) }, config.Addrs, taken)
		}
	}
}

// provides tells whether keys sent to the router end anywhere.
func (n *node) provides() bool {
	if n.switchedOff() || n.meters[configschema.Provide] == nil {
		return false
	}
	return len(n.children) == 0 || slices.ContainsFunc(n.children, (*node).provides)
}

func (n *node) switchedOff() bool {
	_, off := n.router.(interface{ SwitchedOff() })
	return off
}

// Announcers names the routers at which the provide method ends. There are none
// if it is switched off.
func (t *Tree) Announcers() (names []string) {
	for _, l := range t.leaves {
		names = append(names, l.config.Name)
	}
	return names
}

// Destinations are those of every leaf under the provide method, each named as
// its router. There are none without Env.Sweep.
func (t *Tree) Destinations() (all []provider.Destination) {
	for _, l := range t.leaves {
		all = append(all, l.destinations...)
	}
	return all
}

// mandatory tells whether some way leads to the router without IgnoreErrors, and
// through each fallback group by its first child that works.
func (t *Tree) mandatory(target *node) bool {
	reached := map[*node]bool{t.methods[configschema.Provide]: true}
	var working map[*node]bool
	for _, n := range slices.Backward(t.nodes) {
		if !reached[n] {
			continue
		}
		only := -1
		if n.needsOneChild() {
			if working == nil {
				working = t.working()
			}
			only = slices.IndexFunc(n.children, func(child *node) bool { return working[child] })
		}
		for i, child := range n.children {
			if !n.config.Children[i].IgnoreErrors && (only < 0 || only == i) {
				reached[child] = true
			}
		}
	}
	return reached[target]
}

func (n *node) needsOneChild() bool {
	_, isFallback := n.router.(*group.Fallback)
	return isFallback
}

// working tells which routers take announcements now.
func (t *Tree) working() map[*node]bool {
	working := map[*node]bool{}
	for _, l := range t.leaves {
		working[l.node] = l.working()
	}
	for _, n := range t.nodes {
		if len(n.children) == 0 {
			continue
		}
		some, all := false, true
		for i, child := range n.children {
			some = some || working[child]
			all = all && (working[child] || n.config.Children[i].IgnoreErrors || !child.provides())
		}
		working[n] = some && (all || n.needsOneChild())
	}
	return working
}

func (l *leaf) working() bool {
	for _, d := range l.destinations {
		if !d.Hidden && d.Target != nil && d.Target.Ready() != nil {
			return false
		}
	}
	return !l.meters[configschema.Provide].Read().Failing
}

// ProvideMany is the legacy provider's reprovide. Every leaf gets all the keys at
// its own pace, and only the failure of a mandatory one is returned. The refusal
// of some keys is only logged, or the whole reprovide would count as not done.
func (t *Tree) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	failures := make([]error, len(t.leaves))
	var running sync.WaitGroup
	for i, l := range t.leaves {
		running.Go(func() {
			failures[i] = l.write(ctx, configschema.Provide, func() error { return l.provideAll(ctx, keys) })
		})
	}
	running.Wait()
	for i, l := range t.leaves {
		_, refused := errors.AsType[*provider.RefusedError](failures[i])
		if failures[i] != nil && ctx.Err() == nil && (refused || !t.mandatory(l.node)) {
			log.Errorf("reproviding: %v", failures[i])
			failures[i] = nil
		}
	}
	return errors.Join(failures...)
}

// Ready tells the legacy provider whether a reprovide can start: when any leaf
// can take it, so that one without peers does not hold up the others.
func (t *Tree) Ready() bool {
	return slices.ContainsFunc(t.leaves, func(l *leaf) bool {
		router, ok := l.router.(routinghelpers.ReadyAbleRouter)
		return !ok || router.Ready()
	})
}

// provideAll goes on after a key that fails, and returns the first failure.
func (l *leaf) provideAll(ctx context.Context, keys []multihash.Multihash) error {
	if many, ok := l.router.(routinghelpers.ProvideManyRouter); ok {
		return many.ProvideMany(ctx, keys)
	}
	var running errgroup.Group
	running.SetLimit(singleProvides)
	for _, key := range keys {
		if ctx.Err() != nil {
			break
		}
		running.Go(func() error { return l.router.Provide(ctx, cid.NewCidV1(cid.Raw, key), true) })
	}
	if err := running.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// Leaf is a router without children.
type Leaf struct {
	Config *configschema.Router
	// Router is not metered, and has no cache before it.
	Router Router
	// Mandatory tells whether announcements must reach it at present.
	Mandatory bool
}

// Leaves returns the routers at which a method ends, unless it is switched off there.
func (t *Tree) Leaves(method configschema.Method) (leaves []Leaf) {
	for _, n := range t.nodes {
		if _, off := n.router.(interface{ SwitchedOff() }); !off && len(n.children) == 0 && n.meters[method] != nil {
			leaves = append(leaves, Leaf{Config: n.config, Router: n.router, Mandatory: method == configschema.Provide && t.mandatory(n)})
		}
	}
	return leaves
}
