package settings

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/ipfs/kubo/config"
	"github.com/stretchr/testify/require"

	"herald/provider"
	"herald/provider/kad"
)

func load(t *testing.T, provide, own string) (Settings, error) {
	return Load(configOf(t, provide, own))
}

func configOf(t *testing.T, provide, own string) *config.Config {
	var cfg config.Config
	text := `{"Provide":` + provide + `,"Plugins":{"Plugins":{"herald":{"Config":` + own + `}}}}`
	require.NoError(t, json.Unmarshal([]byte(text), &cfg))
	return &cfg
}

func TestDefaults(t *testing.T) {
	s, err := load(t, `{}`, `null`)
	require.NoError(t, err)
	require.True(t, s.Sweep)
	require.Equal(t, config.ProvideStrategyAll, s.Strategy)
	require.Equal(t, provider.DefaultConfig(), s.Provider)
	require.Equal(t, kad.Limits{MaxConnections: 320, MaxDialsPerSecond: 100}, s.Limits)
}

func TestEverySettingIsMapped(t *testing.T) {
	s, err := load(t, `{"Strategy":"pinned+unique","BloomFPRate":2000000,"DHT":{
		"Interval":"1h","ResumeEnabled":false,"OfflineDelay":"3m","KeystoreBatchSize":9,
		"MaxWorkers":7,"DedicatedPeriodicWorkers":3,"DedicatedBurstWorkers":2,
		"MaxProvideConnsPerWorker":5,"SendProviderRecordTimeout":"4s"}}`,
		`{"maxdialspersecond":0.5,"MaxUploadBytesPerSecond":1e6,"Mistyped":null}`)
	require.NoError(t, err)
	require.Equal(t, Settings{
		BatchIPNS: true,
		Enabled:   true, Sweep: true,
		Strategy:    config.ProvideStrategyPinned | config.ProvideStrategyUnique,
		BloomFPRate: 2_000_000,
		Provider: provider.Config{
			Interval: time.Hour, OfflineDelay: 3 * time.Minute, WalkBatchSize: 9,
			Workers: provider.Workers{Max: 7, Periodic: 3, Burst: 2},
		},
		Limits:         kad.Limits{MaxConnections: 35, MaxDialsPerSecond: 0.5, MaxUploadBytesPerSecond: 1_000_000},
		ConnsPerWorker: 5,
		SendTimeout:    4 * time.Second,
	}, s)
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct{ provide, own, want string }{
		{`{}`, `{"MaxDialPerSecond":1}`, "Config.MaxDialPerSecond: unknown setting; did you mean MaxDialsPerSecond?"},
		{`{}`, `{"MaxUpload":1}`, "did you mean MaxUploadBytesPerSecond?"},
		{`{}`, `{"Colour":1}`, "the settings are MaxDialsPerSecond, "},
		{`{}`, `{"MaxDialsPerSecond":"10"}`, `must be a number, not "10"`},
		{`{}`, `{"MaxDialsPerSecond":-1}`, "cannot be negative"},
		{`{}`, `{"MaxDialsPerSecond":1,"maxdialspersecond":2}`, "set twice"},
		{`{}`, `{"MaxUploadBytesPerSecond":1.5}`, "whole number"},
		{`{}`, `{"MaxUploadBytesPerSecond":1e30}`, "whole number"},
		{`{}`, `"fast"`, "must be a JSON object"},
		{`{"Strategy":"pined"}`, `null`, "Provide.Strategy"},
	} {
		_, err := load(t, c.provide, c.own)
		require.ErrorContains(t, err, c.want)
	}
}

func TestAllProblemsAreListed(t *testing.T) {
	_, err := load(t, `{"DHT":{"MaxWorkers":0}}`, `{"A":1,"MaxDialsPerSecond":true}`)
	for _, want := range []string{"Config.A:", "Config.MaxDialsPerSecond:", "MaxWorkers"} {
		require.ErrorContains(t, err, want)
	}
}

func TestLegacyProviderHasNoDedicatedWorkers(t *testing.T) {
	s, problems := Check(configOf(t, `{"DHT":{"SweepEnabled":false,"MaxWorkers":1}}`, `{"MaxDialsPerSecond":5,"StockLookups":true,"BatchIPNS":false}`))
	require.NoError(t, problems.Err())
	require.True(t, s.Enabled)
	require.False(t, s.Sweep)
	require.Len(t, problems, 1)
	require.Contains(t, problems[0].Cause, "MaxDialsPerSecond has no effect")
}

func TestDedicatedWorkersShrinkToFit(t *testing.T) {
	counts := []string{"null", "0", "1", "2", "5"}
	for most := 1; most <= 6; most++ {
		for _, periodic := range counts {
			for _, burst := range counts {
				section := fmt.Sprintf(`{"DHT":{"MaxWorkers":%d,"DedicatedPeriodicWorkers":%s,"DedicatedBurstWorkers":%s}}`, most, periodic, burst)
				s, problems := Check(configOf(t, section, `null`))
				w := s.Provider.Workers
				require.NoError(t, problems.Err(), section)
				require.NoError(t, w.Validate(true), section)
				require.Equal(t, most, w.Max)
				overruled := periodic != "null" && periodic != fmt.Sprint(w.Periodic) || burst != "null" && burst != fmt.Sprint(w.Burst)
				require.Equal(t, overruled, len(problems) > 0, section)
			}
		}
	}
	s, _ := load(t, `{"DHT":{"MaxWorkers":2}}`, `null`)
	require.Equal(t, provider.Workers{Max: 2, Periodic: 1, Burst: 1}, s.Provider.Workers)
}
