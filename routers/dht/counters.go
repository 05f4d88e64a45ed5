package dht

import (
	"maps"
	"sync"
)

// The names of the counters, which docs/routers/dht.md explains.
const (
	tablePeers        = "table_peers"
	crawledPeers      = "crawled_peers"
	bootstrapDials    = "bootstrap_dials"
	bootstrapFailures = "bootstrap_failures"
	queryTimeouts     = "query_timeouts"
	queryRefusals     = "query_refusals"
	tableRefusals     = "table_refusals"
	latencyRefusals   = "latency_refusals"
	disjointLookups   = "disjoint_lookups"
	disjointRequests  = "disjoint_requests"
	valuesCached      = "values_cached"
	valuesReplicated  = "values_replicated"
	recordsRefused    = "records_refused"
	pendingAdmitted   = "pending_admitted"
	pendingDropped    = "pending_dropped"
)

type counters struct {
	mu     sync.Mutex
	counts map[string]int64
}

// newCounters starts at 0 those that a setting switches on, so that they show.
func newCounters(s *settings) *counters {
	c := &counters{counts: map[string]int64{}}
	show := func(on bool, names ...string) {
		for _, name := range names {
			if on {
				c.counts[name] = 0
			}
		}
	}
	show(s.queryTimeout > 0, queryTimeouts)
	show(!s.queryFilter.Open(), queryRefusals)
	show(!s.tableFilter.Open() || s.manual, tableRefusals)
	show(s.disjoint, disjointLookups, disjointRequests)
	show(s.caching > 0, valuesCached)
	show(s.replicationInterval > 0, valuesReplicated)
	show(!s.recordRules.empty(), recordsRefused)
	show(s.pendingTimeout > 0, pendingAdmitted, pendingDropped)
	return c
}

func (c *counters) add(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counts[name]++
}

// Counters returns what the router's settings have done since it started.
func (r *router) Counters() map[string]int64 {
	r.counters.mu.Lock()
	counts := maps.Clone(r.counters.counts)
	r.counters.mu.Unlock()
	counts[tablePeers] = int64(r.kad.RoutingTable().Size())
	if r.accelerated {
		counts[crawledPeers] = 0
	}
	if r.crawled.Load() {
		counts[crawledPeers] = int64(r.mapped.LiveServers())
	}
	return counts
}
