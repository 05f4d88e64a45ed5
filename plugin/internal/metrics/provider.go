package metrics

import (
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"herald/provider"
)

var byDestination = []string{"destination"}

var (
	// providesDesc has stock's name, help and label.
	providesDesc = prometheus.NewDesc("provider_provides_total", "Number of successful provides since node is running", []string{"dht"}, nil)
	failuresDesc = prometheus.NewDesc("herald_provider_failures_total",
		"Failed visits to servers by cause, and failed batches.", []string{"destination", "cause"}, nil)
	refusedDesc = prometheus.NewDesc("herald_provider_refused_keys", "Keys that the destination refused, and that are set aside.", byDestination, nil)
	sourcesDesc = prometheus.NewDesc("herald_provider_set_aside_sources", "Pins and other sources of keys that cannot be read.", nil, nil)
)

var destinationFigures = []figure[*provider.Report]{
	gauge("herald_provider_mandatory", "1 if a key counts as provided only on this destination's receipts.", byDestination,
		func(r *provider.Report) float64 { return oneIf(r.Mandatory) }),
	gauge("herald_provider_online", "1 if the destination takes announcements.", byDestination,
		func(r *provider.Report) float64 { return oneIf(r.Stats.Connectivity.Status == "online") }),
	gauge("herald_provider_behind", "1 if records will expire before they are sent again.", byDestination,
		func(r *provider.Report) float64 { return oneIf(r.Behind != "") }),
	gauge("herald_provider_queued_keys", "Keys that wait for their first receipts.", byDestination,
		func(r *provider.Report) float64 { return float64(r.Stats.Queues.PendingKeyProvides) }),
	gauge("herald_provider_scheduled_keys", "Keys that are kept announced.", byDestination,
		func(r *provider.Report) float64 { return float64(r.Stats.Schedule.Keys) }),
	gauge("herald_provider_overdue_regions", "Keyspace regions that are due and wait for a worker.", byDestination,
		func(r *provider.Report) float64 { return float64(r.Stats.Queues.PendingRegionReprovides) }),
	gauge("herald_provider_oldest_region_age_seconds", "Longest time since a region with keys was swept.", byDestination,
		func(r *provider.Report) float64 { return r.OldestRegionAge.Seconds() }),
	gauge("herald_provider_interval_seconds", "Time between sweeps of a region, or 0 for none.", byDestination,
		func(r *provider.Report) float64 { return r.Stats.Timing.ReprovidesInterval.Seconds() }),
	gauge("herald_provider_holders", "Mean receipts per key recently sent, or 0 before any.", byDestination,
		func(r *provider.Report) float64 { return r.Stats.Network.AvgHolders }),
	gauge("herald_provider_fewest_holders", "Fewest receipts for a key in the last delivery of any region, or 0 before any.", byDestination,
		fewestHolders),
	gauge("herald_provider_replication_factor", "Servers that should hold each key.", byDestination,
		func(r *provider.Report) float64 { return float64(r.Stats.Network.ReplicationFactor) }),
	gauge("herald_provider_active_workers", "Workers that are sending.", byDestination,
		func(r *provider.Report) float64 { return float64(r.Stats.Workers.Active) }),
	counter("herald_provider_keys_total", "Keys that the destination confirmed.", byDestination,
		func(r *provider.Report) float64 { return float64(r.Stats.Operations.Past.KeysProvided) }),
	counter("herald_provider_records_total", "Copies of keys that the destination confirmed.", byDestination,
		func(r *provider.Report) float64 { return float64(r.Stats.Operations.Past.RecordsProvided) }),
}

var healthFigures = []figure[provider.Health]{
	gauge("herald_provider_store_failing", "1 if the provider cannot use its datastore.", nil,
		func(h provider.Health) float64 { return oneIf(h.StoreError != "") }),
	gauge("herald_provider_walk_failing", "1 if the last walk of the provide strategy failed.", nil,
		func(h provider.Health) float64 { return oneIf(h.WalkError != "") }),
	gauge("herald_provider_last_walk_timestamp_seconds", "When the last complete walk ended, or 0 before any.", nil,
		func(h provider.Health) float64 { return float64(max(0, h.LastWalk.Unix())) }),
	gauge("herald_provider_index_bytes", "Size of the key index.", nil,
		func(h provider.Health) float64 { return float64(h.IndexBytes) }),
}

func fewestHolders(report *provider.Report) float64 {
	fewest := 0
	for _, r := range report.Regions {
		if r.Keys > 0 && r.Holders > 0 && (fewest == 0 || r.Holders < fewest) {
			fewest = r.Holders
		}
	}
	return float64(fewest)
}

type providerSource interface {
	Reports() []provider.Report
	Health() provider.Health
	SetAside() []provider.SetAside
}

type providerCollector struct {
	source providerSource

	mu sync.Mutex
	// By destination: its keys at the last scrape, and those that count as provides.
	seen, provides map[string]int64
}

func newProviderCollector(source providerSource) *providerCollector {
	return &providerCollector{source: source, seen: map[string]int64{}, provides: map[string]int64{}}
}

func (c *providerCollector) Describe(out chan<- *prometheus.Desc) {
	out <- providesDesc
	out <- failuresDesc
	out <- refusedDesc
	out <- sourcesDesc
	describeAll(out, destinationFigures)
	describeAll(out, healthFigures)
}

func (c *providerCollector) Collect(out chan<- prometheus.Metric) {
	c.mu.Lock()
	defer c.mu.Unlock()
	reports := c.source.Reports()
	c.countProvides(reports)
	setAside := map[string]int{} // by destination; sources have none
	for _, a := range c.source.SetAside() {
		setAside[a.Destination] += a.Count
	}
	send(out, sourcesDesc, prometheus.GaugeValue, float64(setAside[""]))
	for _, report := range reports {
		send(out, refusedDesc, prometheus.GaugeValue, float64(setAside[report.Name]), report.Name)
		send(out, providesDesc, prometheus.CounterValue, float64(c.provides[report.Name]), report.Name)
		for cause, n := range report.Failures {
			send(out, failuresDesc, prometheus.CounterValue, float64(n), report.Name, cause)
		}
		collectAll(out, destinationFigures, &report, report.Name)
	}
	collectAll(out, healthFigures, c.source.Health())
}

// countProvides counts a key once, for the first mandatory destination. Which
// that is can change, and no series may fall when it does.
func (c *providerCollector) countProvides(reports []provider.Report) {
	leading := max(0, slices.IndexFunc(reports, func(r provider.Report) bool { return r.Mandatory }))
	for i, report := range reports {
		keys := report.Stats.Operations.Past.KeysProvided
		if i == leading {
			c.provides[report.Name] += keys - c.seen[report.Name]
		}
		c.seen[report.Name] = keys
	}
}
