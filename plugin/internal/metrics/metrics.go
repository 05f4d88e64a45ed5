// Package metrics exports Herald's figures on Kubo's Prometheus endpoint. They
// are read when scraped, so they cost nothing in between.
package metrics

import (
	"slices"
	"sync"

	logging "github.com/ipfs/go-log/v2"
	"github.com/ipfs/kubo/core/node"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/fx"

	ipfs "github.com/ipfs/kubo"
	"herald/internal/version"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/stockcount"
	"herald/routers"
)

var log = logging.Logger("herald")

// Kubo's endpoint serves the default registry, which all nodes of a process share.
var (
	providerSeat = &seat{registry: prometheus.DefaultRegisterer}
	buildSeat    = &seat{registry: prometheus.DefaultRegisterer}
	routerSeat   = &seat{registry: prometheus.DefaultRegisterer}
)

type sources struct {
	fx.In
	Provider node.DHTProvider
	Tree     *routers.Tree `optional:"true"`
	Counts   *stockcount.Counts
}

// Option exports a node's figures while it runs.
func Option() fx.Option {
	return fx.Invoke(func(lifecycle fx.Lifecycle, in sources) {
		buildSeat.holdWhileRunning(lifecycle, newBuildInfo())
		if running, ok := in.Provider.(*fxgraph.Provider); ok {
			providerSeat.holdWhileRunning(lifecycle, newProviderCollector(running.Provider))
		}
		if in.Tree != nil {
			routerSeat.holdWhileRunning(lifecycle, routerCollector{in.Tree})
		} else if len(in.Counts.Stats()) > 0 {
			routerSeat.holdWhileRunning(lifecycle, routerCollector{in.Counts})
		}
	})
}

func newBuildInfo() prometheus.Collector {
	info := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "herald_build_info", Help: "1, with the versions of Herald and of its Kubo.",
		ConstLabels: prometheus.Labels{"version": version.Herald, "kubo_version": ipfs.CurrentVersionNumber},
	})
	info.Set(1)
	return info
}

// seat registers one of several collectors of the same metrics: the one that
// has waited longest. A second would be refused, or fail every scrape.
type seat struct {
	registry prometheus.Registerer

	mu    sync.Mutex
	queue []prometheus.Collector
}

func (s *seat) holdWhileRunning(lifecycle fx.Lifecycle, collector prometheus.Collector) {
	lifecycle.Append(fx.StartStopHook(func() { s.join(collector) }, func() { s.leave(collector) }))
}

func (s *seat) join(collector prometheus.Collector) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.queue = append(s.queue, collector); len(s.queue) == 1 {
		s.registerFirst()
	}
}

func (s *seat) leave(collector prometheus.Collector) {
	s.mu.Lock()
	defer s.mu.Unlock()
	wasFirst := slices.Index(s.queue, collector) == 0
	s.queue = slices.DeleteFunc(s.queue, func(c prometheus.Collector) bool { return c == collector })
	if !wasFirst {
		return
	}
	s.registry.Unregister(collector)
	if len(s.queue) > 0 {
		s.registerFirst()
	}
}

func (s *seat) registerFirst() {
	if err := s.registry.Register(s.queue[0]); err != nil {
		log.Errorf("some of Herald's metrics are not exported: %v", err)
	}
}

// figure is one metric, and how to read it from a snapshot.
type figure[T any] struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
	read func(T) float64
}

func gauge[T any](name, help string, labels []string, read func(T) float64) figure[T] {
	return figure[T]{prometheus.NewDesc(name, help, labels, nil), prometheus.GaugeValue, read}
}

func counter[T any](name, help string, labels []string, read func(T) float64) figure[T] {
	return figure[T]{prometheus.NewDesc(name, help, labels, nil), prometheus.CounterValue, read}
}

func describeAll[T any](out chan<- *prometheus.Desc, figures []figure[T]) {
	for _, f := range figures {
		out <- f.desc
	}
}

func collectAll[T any](out chan<- prometheus.Metric, figures []figure[T], snapshot T, labels ...string) {
	for _, f := range figures {
		send(out, f.desc, f.kind, f.read(snapshot), labels...)
	}
}

// send drops a series that Prometheus would refuse, so that the rest are served.
func send(out chan<- prometheus.Metric, desc *prometheus.Desc, kind prometheus.ValueType, value float64, labels ...string) {
	metric, err := prometheus.NewConstMetric(desc, kind, value, labels...)
	if err != nil {
		log.Debugf("a metric is not exported: %v", err)
		return
	}
	out <- metric
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
