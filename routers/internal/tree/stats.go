package tree

import (
	"slices"

	"herald/configschema"
	"herald/internal/meter"
	"herald/routers/internal/cache"
)

// EachMeter visits each router once for each method that reaches it, from the top down.
func EachMeter(t *Tree, visit func(config *configschema.Router, method configschema.Method, figures meter.Figures, cacheHits int64)) {
	for _, n := range t.topDown() {
		for _, method := range configschema.Methods() {
			if n.meters[method] == nil {
				continue
			}
			var hits int64
			if c, ok := n.router.(*cache.Cache); ok {
				hits = c.Hits(method)
			}
			visit(n.config, method, n.meters[method].Read(), hits)
		}
	}
}

// topDown lists the routers as a reader of the config meets them.
func (t *Tree) topDown() (order []*node) {
	var visit func(*node)
	visit = func(n *node) {
		if !slices.Contains(order, n) {
			order = append(order, n)
			for _, child := range n.children {
				visit(child)
			}
		}
	}
	for _, method := range configschema.Methods() {
		visit(t.methods[method])
	}
	return order
}

// Counters returns the figures of each router that is a routers.Counter, by its name.
func (t *Tree) Counters() map[string]map[string]int64 {
	all := map[string]map[string]int64{}
	for _, n := range t.nodes {
		if counter, ok := n.router.(interface{ Counters() map[string]int64 }); ok {
			all[n.config.Name] = counter.Counters()
		}
	}
	return all
}
