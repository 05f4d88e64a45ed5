package plugin

import (
	"cmp"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/coreiface/options"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo/fsrepo"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/internal/jsondoc"
	"herald/plugin/internal/routingconfig"
)

// choices are values for the keys that the checks cover. The first of each is valid.
var choices = []struct {
	key    string
	values []string
}{
	{"Routing.Type", []string{`"dht"`, `"custom"`, `"custom"`, `"none"`}},
	{"Routing.Stray", []string{`null`, `1`}},
	{"Routing.AcceleratedDHTClient", []string{`false`, `true`}},
	{"Routing.IgnoreProviders", []string{`[]`, `["nobody"]`}},
	{"Routing.Routers.r", []string{
		`{"Type":"none","Parameters":{}}`, `{"Type":"dht","Parameters":{"Mode":"server","PublicIPNetwork":false}}`,
		`{"Type":"dht","Parameters":{"Mode":"sever"}}`, `{"Type":"cache","Parameters":{}}`,
		dhtWithStrategy("roots"), dhtWithStrategy("pinned+mfs+entities"), dhtWithStrategy("root"), dhtWithStrategy("roots+unique"),
	}},
	{"Provide.Enabled", []string{`true`, `false`, `null`}},
	{"Provide.Strategy", []string{`"pinned"`, `"pined"`, `"all+unique"`, `"pinned+mfs+unique"`}},
	{"Provide.BloomFPRate", []string{`2000000`, `10`}},
	{"Provide.DHT.Interval", []string{`"1h"`, `"0"`, `"72h"`, `"-1s"`}},
	{"Provide.DHT.SweepEnabled", []string{`true`, `false`}},
	{"Provide.DHT.MaxWorkers", []string{`8`, `0`, `1`, `2`, `9223372036854775807`}},
	{"Provide.DHT.DedicatedPeriodicWorkers", []string{`null`, `-1`, `0`, `1`}},
	{"Provide.DHT.DedicatedBurstWorkers", []string{`null`, `-1`, `0`}},
	{"Provide.DHT.MaxProvideConnsPerWorker", []string{`5`, `0`, `1`, `9223372036854775807`}},
	{"Provide.DHT.KeystoreBatchSize", []string{`100`, `0`, `1`}},
	{"Provide.DHT.OfflineDelay", []string{`"1h"`, `"0"`, `"-1h"`}},
	{"Provide.DHT.SendProviderRecordTimeout", []string{`"5s"`, `"0"`, `"1ns"`}},
	{"Ipns.RepublishPeriod", []string{`"1h"`, `"10s"`, `"25h"`, `"0"`, `"soon"`, `""`}},
	{"Ipns.RecordLifetime", []string{`"48h"`, `"30m"`, `"0"`, `"-1h"`, `"long"`}},
	{"Ipns.ResolveCacheSize", []string{`128`, `-1`}},
	{"Plugins.Plugins.herald.Config.MaxDialsPerSecond", []string{`10`, `"10"`, `-1`, `0`, `0.5`}},
	{"Plugins.Plugins.herald.Config.MaxUploadBytesPerSecond", []string{`0`, `1.5`, `1`, `1e30`}},
	{"Plugins.Plugins.herald.Config.BatchIPNS", []string{`true`, `false`, `"no"`}},
	{"Plugins.Plugins.herald.Config.StockLookups", []string{`false`, `true`, `"true"`}},
	{"Plugins.Plugins.herald.Config.WarmPeerMap", []string{`false`, `true`, `1`}},
	{"Plugins.Plugins.herald.Config.Unknown", []string{`null`, `1`}},
}

func dhtWithStrategy(strategy string) string {
	return `{"Type":"dht","Parameters":{"Mode":"server","PublicIPNetwork":false,"Strategy":"` + strategy + `"}}`
}

var useHerald = sync.OnceFunc(func() { core.RegisterFXOptionFunc(Plugins[0].(*herald).Options) })

// The node is built without the daemon's own run of the checks, so that what it
// refuses is judged by the code that uses the settings, Kubo's included.
func TestCheckFailsExactlyWhenTheNodeCannotStart(t *testing.T) {
	useHerald()
	random := rand.New(rand.NewPCG(1, 2))
	verdicts := map[bool]int{}
	for _, subject := range choices {
		for _, value := range subject.values[1:] {
			// Each value once, beside another that the seed draws.
			other := choices[random.IntN(len(choices))]
			changes := map[string]string{other.key: other.values[random.IntN(len(other.values))]}
			changes[subject.key] = value
			if subject.key == "Routing.Routers.r" {
				changes["Routing.Type"] = `"custom"`
			}
			root := repoWith(t, changes)
			plan, problems, err := routingconfig.CheckRepo(root, "")
			require.NoError(t, err)
			err = startNode(t, root)
			require.Equal(t, plan != nil, err == nil, "%v\ncheck: %v\nnode: %v", changes, problems, err)
			verdicts[err == nil]++
		}
	}
	require.Greater(t, min(verdicts[true], verdicts[false]), 10)
}

func repoWith(t *testing.T, changes map[string]string) string {
	identity, err := config.CreateIdentity(io.Discard, []options.KeyGenerateOption{options.Key.Type(options.Ed25519Key)})
	require.NoError(t, err)
	cfg, err := config.InitWithIdentity(identity)
	require.NoError(t, err)
	require.NoError(t, config.Profiles["test"].Transform(cfg))
	cfg.Datastore.Spec = map[string]any{"type": "mem"}
	root := t.TempDir()
	require.NoError(t, fsrepo.Init(root, cfg))

	text, err := routingconfig.ReadText(root)
	require.NoError(t, err)
	doc, err := jsondoc.Strict(text)
	require.NoError(t, err)
	set := func(key, text string) {
		value, err := jsondoc.Strict([]byte(text))
		require.NoError(t, err)
		parts, parent := strings.Split(key, "."), doc
		for _, part := range parts[:len(parts)-1] {
			parent = parent.Section(part)
		}
		if !value.Is(jsondoc.Null) {
			parent.Set(parts[len(parts)-1], value)
		}
	}
	for _, method := range configschema.Methods() {
		set("Routing.Methods."+string(method), `{"RouterName":"r"}`)
	}
	for _, choice := range choices {
		set(choice.key, cmp.Or(changes[choice.key], choice.values[0]))
	}
	require.NoError(t, os.WriteFile(routingconfig.File(root), doc.Indented(), 0o600))
	return root
}

func startNode(t *testing.T, root string) error {
	r, release, err := routingconfig.Open(root)
	if err != nil {
		return err
	}
	defer func() { _ = release() }()
	shared, err := fsrepo.Open(root)
	require.NoError(t, err)
	build := &core.BuildCfg{Repo: shared, Online: true}
	if cfg, _ := r.Config(); cfg.Routing.Type.WithDefault("") == "none" {
		build.Routing = libp2p.NilRouterOption
	}
	n, err := core.NewNode(t.Context(), build)
	if err != nil {
		_ = shared.Close()
		return err
	}
	return n.Close()
}
