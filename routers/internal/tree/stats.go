package tree

import (
	"slices"
	"time"

	"herald/configschema"
	"herald/routers/internal/cache"
)

// Stat is what one router has done for one method since the start.
type Stat struct {
	Router, Type string
	Method       configschema.Method
	// Calls that have ended. Under the sweeping provider, a call of provide is
	// one batch of keys.
	Calls int64
	// Errors are failures and timeouts, ignored ones included. Finding nothing
	// is none.
	Errors    int64
	CacheHits int64
	// TotalTime is that of all Calls together, and MaxTime that of the longest.
	TotalTime, MaxTime time.Duration
	// Skipped tells that a fallback group passes the router over at present.
	Skipped     bool
	LastError   string    `json:",omitempty"`
	LastErrorAt time.Time `json:",omitzero"`
}

// Stats returns a Stat for each router and each method that reaches it, from the
// top down. It does not block.
func (t *Tree) Stats() (stats []Stat) {
	for _, n := range t.topDown() {
		for _, method := range configschema.Methods() {
			if n.meters[method] == nil {
				continue
			}
			f := n.meters[method].Read()
			stat := Stat{
				Router: n.config.Name, Type: n.config.Type, Method: method,
				Calls: f.Calls, Errors: f.Errors, TotalTime: f.TotalTime, MaxTime: f.MaxTime,
				Skipped: f.Skippers > 0, LastError: f.LastError, LastErrorAt: f.LastErrorAt,
			}
			if c, ok := n.router.(*cache.Cache); ok {
				stat.CacheHits = c.Hits(method)
			}
			stats = append(stats, stat)
		}
	}
	return stats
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
