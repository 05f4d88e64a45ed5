package metrics

import (
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"herald/provider"
)

type fakeProvider struct {
	reports  []provider.Report
	health   provider.Health
	setAside []provider.SetAside
}

func (f *fakeProvider) Reports() []provider.Report    { return f.reports }
func (f *fakeProvider) SetAside() []provider.SetAside { return f.setAside }
func (f *fakeProvider) Health() provider.Health       { return f.health }

// scrape returns a metric's values by their first label.
func scrape(t *testing.T, registry *prometheus.Registry, name string) map[string]float64 {
	families, err := registry.Gather()
	require.NoError(t, err)
	values := map[string]float64{}
	for _, family := range families {
		if family.GetName() == name {
			for _, m := range family.GetMetric() {
				values[m.GetLabel()[0].GetValue()] = m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return values
}

func TestProvidesCountOnceAndNeverFall(t *testing.T) {
	source := &fakeProvider{reports: []provider.Report{{Name: "wan"}, {Name: "lan", Mandatory: true}}}
	wan, lan := &source.reports[0], &source.reports[1]
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(newProviderCollector(source))

	lan.Stats.Operations.Past.KeysProvided = 10
	require.Equal(t, map[string]float64{"wan": 0, "lan": 10}, scrape(t, registry, "provider_provides_total"))

	wan.Mandatory, lan.Mandatory = true, false
	wan.Stats.Operations.Past.KeysProvided += 5
	lan.Stats.Operations.Past.KeysProvided += 5
	require.Equal(t, map[string]float64{"wan": 5, "lan": 10}, scrape(t, registry, "provider_provides_total"))
	require.Equal(t, map[string]float64{"wan": 5, "lan": 15}, scrape(t, registry, "herald_provider_keys_total"))
}

func TestFewestHoldersPassesOverRegionsNeverSent(t *testing.T) {
	regions := []provider.RegionReport{{Keys: 1, Holders: 20}, {Keys: 1}, {Holders: 3}, {Keys: 1, Holders: 17}}
	require.Equal(t, 17.0, fewestHolders(&provider.Report{Regions: regions}))
}

func TestNodesOfOneProcessTakeTurns(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	s := &seat{registry: registry}
	join := func(destination string) prometheus.Collector {
		collector := newProviderCollector(&fakeProvider{reports: []provider.Report{{Name: destination}}})
		s.join(collector)
		return collector
	}
	exported := func() map[string]float64 { return scrape(t, registry, "herald_provider_queued_keys") }

	first, second, third := join("first"), join("second"), join("third")
	require.Equal(t, map[string]float64{"first": 0}, exported())
	s.leave(second)
	require.Equal(t, map[string]float64{"first": 0}, exported())
	s.leave(first)
	require.Equal(t, map[string]float64{"third": 0}, exported())
	s.leave(third)
	require.Empty(t, exported())
}

func TestRefusedKeysAreSummedByDestination(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(newProviderCollector(&fakeProvider{
		reports:  []provider.Report{{Name: "wan"}, {Name: "web"}},
		setAside: []provider.SetAside{{Destination: "web", Count: 2}, {Destination: "web", Count: 3}, {Count: 1}},
	}))
	require.Equal(t, map[string]float64{"wan": 0, "web": 5}, scrape(t, registry, "herald_provider_refused_keys"))
}
