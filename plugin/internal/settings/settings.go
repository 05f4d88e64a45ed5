// Package settings reads Kubo's Provide section and Herald's own settings.
package settings

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/ipfs/kubo/config"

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
	// BatchIPNS replaces Kubo's IPNS republisher.
	BatchIPNS bool

	// Ignored names those of Herald's settings that are set but have no effect.
	Ignored []string
}

// Load returns the settings, or every problem with them.
func Load(cfg *config.Config) (Settings, error) {
	if err := config.ValidateProvideConfig(&cfg.Provide); err != nil {
		return Settings{}, err
	}
	s := fromProvide(cfg.Provide)
	given, err := s.readOwn(cfg.Plugins.Plugins[PluginName].Config)
	if !s.Sweep {
		s.Ignored, s.BatchIPNS = given, false
		return s, err
	}
	if workersErr := s.Provider.Workers.Validate(s.Provider.Interval > 0); workersErr != nil {
		err = errors.Join(err, fmt.Errorf("check Provide.DHT.MaxWorkers, DedicatedPeriodicWorkers and DedicatedBurstWorkers: %w", workersErr))
	}
	return s, err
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
