// Package settings reads Kubo's Provide section and Herald's own settings.
package settings

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/ipfs/kubo/config"

	"herald/configschema"
	"herald/provider"
	"herald/provider/kad"
)

// PluginName is Herald's key under Plugins.Plugins.
const PluginName = "herald"

// Settings are the values in force, defaults filled in.
type Settings struct {
	// Enabled is Provide.Enabled; Sweep is that and Provide.DHT.SweepEnabled.
	Enabled, Sweep bool

	Strategy    config.ProvideStrategy
	BloomFPRate uint

	// Provider lacks its datastore and destinations.
	Provider       provider.Config
	Limits         kad.Limits
	ConnsPerWorker int
	SendTimeout    time.Duration
	// BatchIPNS has IPNS names go to a DHT by region, not with a look-up each.
	BatchIPNS bool
	// StockLookups gives kad-dht's look-ups back.
	StockLookups bool
	// WarmPeerMap keeps each DHT's whole peer map fresh.
	WarmPeerMap bool
}

// Load returns the settings, or every problem with them.
func Load(cfg *config.Config) (Settings, error) {
	s, problems := Check(cfg)
	return s, problems.Err()
}

// Check is Load with the warnings. `routing check` and the daemon both run it.
func Check(cfg *config.Config) (s Settings, problems configschema.Problems) {
	section := cfg.Provide
	if err := config.ValidateProvideConfig(&section); err != nil {
		problems = append(problems, configschema.Problem{Severity: configschema.Error, Path: "Provide", Cause: err.Error()})
		section = config.Provide{} // so that Herald's own settings are checked too
	}
	s = fromProvide(section)
	given, own := s.readOwn(cfg.Plugins.Plugins[PluginName].Config)
	problems = append(append(problems, own...), s.checkLookups(cfg.Routing)...)
	if s.Sweep {
		return s, append(problems, s.fitWorkers(section.DHT)...)
	}
	for _, name := range given {
		// Look-ups and batches of names keep to the limits too.
		if !s.StockLookups || s.BatchIPNS || !strings.HasPrefix(name, "Max") {
			continue
		}
		problems = append(problems, configschema.Problem{
			Severity: configschema.Warning, Path: ownPath,
			Cause: name + " has no effect unless Provide.Enabled and Provide.DHT.SweepEnabled are true",
		})
	}
	return s, problems
}

// fitWorkers shrinks the dedicated workers until each kind of work is left one.
// Those that the operator did not set give way first, and without a warning.
func (s *Settings) fitWorkers(dht config.ProvideDHT) (problems configschema.Problems) {
	w := &s.Provider.Workers
	asked, periodicSet, burstSet := *w, !dht.DedicatedPeriodicWorkers.IsDefault(), !dht.DedicatedBurstWorkers.IsDefault()
	w.Periodic = min(w.Periodic, w.Max-1)
	if s.Provider.Interval > 0 {
		w.Burst = min(w.Burst, w.Max-1)
	}
	w.Burst = min(w.Burst, w.Max)
	if periodicSet && !burstSet {
		w.Burst = min(w.Burst, w.Max-w.Periodic)
	} else {
		w.Periodic = min(w.Periodic, w.Max-w.Burst)
	}
	if periodicSet && w.Periodic != asked.Periodic || burstSet && w.Burst != asked.Burst {
		problems = append(problems, configschema.Problem{
			Severity: configschema.Warning, Path: "Provide.DHT.MaxWorkers",
			Cause: fmt.Sprintf("is %d, too few for %d periodic and %d burst workers, so only %d and %d are dedicated",
				w.Max, asked.Periodic, asked.Burst, w.Periodic, w.Burst),
			Mend: "raise it, or lower DedicatedPeriodicWorkers and DedicatedBurstWorkers",
		})
	}
	return problems
}

// fromProvide takes a section that Kubo has validated.
func fromProvide(section config.Provide) Settings {
	dht := section.DHT
	s := Settings{
		BatchIPNS:   true,
		Enabled:     section.Enabled.WithDefault(config.DefaultProvideEnabled),
		Strategy:    config.MustParseProvideStrategy(section.Strategy.WithDefault(config.DefaultProvideStrategy)),
		BloomFPRate: uint(section.BloomFPRate.WithDefault(config.DefaultProvideBloomFPRate)),
		Provider: provider.Config{
			Interval:      dht.Interval.WithDefault(config.DefaultProvideDHTInterval),
			Resume:        dht.ResumeEnabled.WithDefault(config.DefaultProvideDHTResumeEnabled),
			OfflineDelay:  dht.OfflineDelay.WithDefault(config.DefaultProvideDHTOfflineDelay),
			WalkBatchSize: count(dht.KeystoreBatchSize, config.DefaultProvideDHTKeystoreBatchSize),
			Workers: provider.Workers{
				Max:      count(dht.MaxWorkers, config.DefaultProvideDHTMaxWorkers),
				Periodic: count(dht.DedicatedPeriodicWorkers, config.DefaultProvideDHTDedicatedPeriodicWorkers),
				Burst:    count(dht.DedicatedBurstWorkers, config.DefaultProvideDHTDedicatedBurstWorkers),
			},
		},
		ConnsPerWorker: count(dht.MaxProvideConnsPerWorker, config.DefaultProvideDHTMaxProvideConnsPerWorker),
		SendTimeout:    dht.SendProviderRecordTimeout.WithDefault(config.DefaultProvideDHTSendProviderRecordTimeout),
	}
	s.Sweep = s.Enabled && dht.SweepEnabled.WithDefault(config.DefaultProvideDHTSweepEnabled)
	s.Limits = kad.Limits{
		MaxConnections:    int(min(int64(s.Provider.Workers.Max)*int64(s.ConnsPerWorker), math.MaxInt32)),
		MaxDialsPerSecond: kad.DefaultMaxDialsPerSecond,
	}
	return s
}

// count caps a setting so that sums and products of two cannot overflow.
func count(setting *config.OptionalInteger, fallback int64) int {
	return int(min(setting.WithDefault(fallback), math.MaxInt32/2))
}
