package routers

import (
	"time"

	"herald/configschema"
	"herald/internal/meter"
	"herald/routers/internal/tree"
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
	tree.EachMeter(t.Tree, func(config *configschema.Router, method configschema.Method, f meter.Figures, cacheHits int64) {
		stats = append(stats, Stat{
			Router: config.Name, Type: config.Type, Method: method,
			Calls: f.Calls, Errors: f.Errors, CacheHits: cacheHits, TotalTime: f.TotalTime, MaxTime: f.MaxTime,
			Skipped: f.Skippers > 0, LastError: f.LastError, LastErrorAt: f.LastErrorAt,
		})
	})
	return stats
}
