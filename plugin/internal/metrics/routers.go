package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"herald/routers"
)

var byRouterMethod = []string{"router", "type", "method"}

var routerFigures = []figure[routers.Stat]{
	counter("herald_router_calls_total", "Calls that have ended.", byRouterMethod,
		func(s routers.Stat) float64 { return float64(s.Calls) }),
	counter("herald_router_errors_total", "Calls that failed or timed out, ignored ones included.", byRouterMethod,
		func(s routers.Stat) float64 { return float64(s.Errors) }),
	counter("herald_router_call_seconds_total", "Time that all calls took together.", byRouterMethod,
		func(s routers.Stat) float64 { return s.TotalTime.Seconds() }),
	counter("herald_router_cache_hits_total", "Calls that a cache answered.", byRouterMethod,
		func(s routers.Stat) float64 { return float64(s.CacheHits) }),
	gauge("herald_router_skipped", "1 if a fallback group passes the router over.", byRouterMethod,
		func(s routers.Stat) float64 { return oneIf(s.Skipped) }),
}

type routerCollector struct {
	source interface{ Stats() []routers.Stat }
}

func (c routerCollector) Describe(out chan<- *prometheus.Desc) { describeAll(out, routerFigures) }

func (c routerCollector) Collect(out chan<- prometheus.Metric) {
	for _, stat := range c.source.Stats() {
		collectAll(out, routerFigures, stat, stat.Router, stat.Type, string(stat.Method))
	}
}
