package ipni

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/internal/testkit/testindexer"
	"herald/provider"
	"herald/routers"
	"herald/routers/routertest"
)

// load checks a config whose provide method is an ipni router.
func load(parameters, provide string, private bool) (*configschema.Plan, configschema.Problems) {
	text := fmt.Sprintf(`{"Provide": {%s}, "Routing": {"Type": "custom",
		"Routers": {"index": {"Type": "ipni", "Parameters": {%s}}, "off": {"Type": "off"}},
		"Methods": {"provide": {"RouterName": "index"}, "find-providers": {"RouterName": "off"}, "find-peers": {"RouterName": "off"},
			"get-ipns": {"RouterName": "off"}, "put-ipns": {"RouterName": "off"}}}}`, provide, parameters)
	return configschema.Load([]byte(text), configschema.Options{Types: []configschema.Type{schemaType, {Name: "off"}}, PrivateSwarm: private})
}

func buildRouter(t testing.TB, env routers.Env, parameters, provide string) routers.Router {
	plan, problems := load(parameters, provide, false)
	require.NoError(t, problems.Err())
	env.Node, env.Sweep = plan.Node, new(routers.Sweep)
	r, err := Type().Build(t.Context(), env, routers.Spec{Router: plan.Methods[configschema.Provide]})
	require.NoError(t, err)
	return r
}

func startProvider(t testing.TB, env routers.Env, r routers.Router, resume bool, strategy provider.Walk) *provider.Provider {
	cfg := provider.DefaultConfig()
	cfg.Datastore, cfg.Resume = namespace.Wrap(env.Datastore, datastore.NewKey("/provider")), resume
	cfg.Destinations = r.(routers.Announcer).Destinations("index", nil)
	p, err := provider.New(t.Context(), cfg)
	require.NoError(t, err)
	p.Start(provider.Sources{Strategy: strategy})
	return p
}

func announceTo(x *testindexer.Indexer) string {
	return fmt.Sprintf(`"AnnounceURLs": ["%s/announce"]`, x.URL)
}

func TestConformance(t *testing.T) {
	env, x := routertest.NewEnv(t), testindexer.New(t)
	for name, more := range map[string]string{"libp2p": "", "http": `, "ListenAddr": "/ip4/127.0.0.1/tcp/0/http"`} {
		t.Run(name, func(t *testing.T) {
			routertest.Run(t, routertest.Subject{
				Open:    func(t *testing.T) routers.Router { return buildRouter(t, env, announceTo(x)+more, "") },
				Methods: []configschema.Method{configschema.Provide}, Abstains: true,
			})
		})
	}
}

func TestFollowsTheProvider(t *testing.T) {
	env, x := routertest.NewEnv(t), testindexer.New(t)
	var held atomic.Pointer[[]multihash.Multihash]
	held.Store(new(keys(0, 1000)))
	strategy := func(_ context.Context, visit func(multihash.Multihash) error) error {
		for _, key := range *held.Load() {
			if err := visit(key); err != nil {
				return err
			}
		}
		return nil
	}
	start := func(resume bool) (*provider.Provider, func()) {
		r := buildRouter(t, env, announceTo(x)+`, "FlushInterval": "100ms", "ContextSize": 100, "ChunkSize": 30`, "")
		p := startProvider(t, env, r, resume, strategy)
		return p, func() { assert.NoError(t, p.Close()); assert.NoError(t, r.Close()) }
	}
	p, stop := start(true)
	await(t, x, lists(1000))

	held.Store(new(keys(0, 1500)))
	require.NoError(t, p.StartProviding(false, keys(900, 1500)...))
	added := await(t, x, lists(1500))
	require.Equal(t, 1500, added.Entries)
	stop()

	p, stop = start(false) // stamps every key anew
	defer stop()
	require.NoError(t, p.StartProviding(false, keys(0, 1)...))
	require.NoError(t, p.Wait(t.Context(), keys(0, 1), nil))
	restarted := await(t, x, func(r testindexer.Report) bool { return r.Announcements > added.Announcements })
	require.Equal(t, added.Ads+1, restarted.Ads)
	require.Equal(t, added.Entries, restarted.Entries)

	held.Store(new(keys(0, 1200)))
	require.NoError(t, p.Reprovide(t.Context()))
	thinned := await(t, x, func(r testindexer.Report) bool { return r.Keys == 1200 && r.Duplicates == 0 })
	require.ElementsMatch(t, keys(0, 1200), x.Keys())
	require.Zero(t, thinned.Returned)
	require.LessOrEqual(t, thinned.Entries-added.Entries, 200)
}

func TestChecks(t *testing.T) {
	const urls = `"AnnounceURLs": ["https://indexer.example/announce"]`
	const at = "Routing.Routers.index"
	for _, c := range []struct {
		parameters, provide string
		private             bool
		want                string
	}{
		{parameters: urls},
		{parameters: urls + `, "ListenAddr": "/ip6/::/tcp/3104", "PublicAddrs": ["/dns4/node.example/tcp/443/tls/http"]`},
		{parameters: urls + `, "PublicAddrs": ["/dns4/node.example/udp/4001/quic-v1"]`},
		{want: "error: " + at + ".Parameters.AnnounceURLs"},
		{parameters: `"AnnounceURLs": ["https://indexer.example/"]`, want: "ends in /announce"},
		{parameters: urls + `, "ListenAddr": "127.0.0.1:3104"`, want: "an IP address and a TCP port"},
		{parameters: urls + `, "ListenAddr": "/ip4/127.0.0.1/tcp/443/tls/http"`, want: "TLS takes a proxy"},
		{parameters: urls + `, "ListenAddr": "/ip4/0.0.0.0/tcp/3104/http"`, want: "names no address that indexers"},
		{parameters: urls + `, "ListenAddr": "/ip4/127.0.0.1/tcp/3104", "PublicAddrs": ["/ip4/192.0.2.1/tcp/3104"]`, want: "over HTTP only"},
		{parameters: urls + `, "PublicAddrs": ["/ip4/192.0.2.1/tcp/3104/http"]`, want: "over libp2p only"},
		{parameters: urls + `, "PublicAddrs": ["/dnsaddr/node.example"]`, want: "cannot dial it"},
		{parameters: urls + `, "PublicAddrs": ["/dns4/node.example/udp/0/quic-v1"]`, want: "port 0"},
		{parameters: urls + `, "ListenAddr": "/ip4/127.0.0.1/tcp/0", "PublicAddrs": ["/ip4/192.0.2.1/tcp/0/http"]`, want: "port 0"},
		{parameters: urls + `, "ChunkSize": 10`, want: "raise it to 11"},
		{parameters: urls + `, "ChunkSize": 5000`, want: "warning: " + at + ".Parameters.ChunkSize"},
		{parameters: urls, provide: `"DHT": {"SweepEnabled": false}`, want: "error: " + at},
		{parameters: urls, provide: `"Enabled": false`, want: "while Provide.Enabled is false"},
		{parameters: urls, provide: `"DHT": {"Interval": "0"}`, want: "never withdraws"},
		{parameters: urls, private: true, want: "private swarm"},
	} {
		_, problems := load(c.parameters, c.provide, c.private)
		if c.want == "" {
			assert.Empty(t, problems, c.parameters)
		} else if assert.Len(t, problems, 1, c.want) {
			assert.Contains(t, problems[0].String(), c.want)
		}
	}
}

func TestOneChainANode(t *testing.T) {
	group := configschema.Type{Name: "group", Fields: []configschema.Field{{Name: "Routers", Kind: configschema.Children}}}
	_, problems := configschema.Load([]byte(`{"Type": "custom", "Routers": {
		"a": {"Type": "ipni", "Parameters": {"AnnounceURLs": ["https://a.example/announce"]}},
		"b": {"Type": "ipni", "Parameters": {"AnnounceURLs": ["https://b.example/announce"]}},
		"both": {"Type": "group", "Parameters": {"Routers": [{"RouterName": "a"}, {"RouterName": "b"}]}}},
		"Methods": {"provide": {"RouterName": "both"}, "find-providers": {"RouterName": "a"}}}`),
		configschema.Options{Types: []configschema.Type{schemaType, group}})
	require.ErrorContains(t, problems.Err(), "a node has one advertisement chain")
	require.ErrorContains(t, problems.Err(), "cannot serve find-providers")
}

func FuzzAddresses(f *testing.F) {
	for _, seed := range []string{"", "/", "/ip4/127.0.0.1/tcp/1/http", "/dns4/a/tcp/443/tls/http/http-path/b", "/http", "/ip6zone/x"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if addr, err := parseListenAddr(text); err == nil {
			require.Len(t, addr, 2)
		}
		if addr, err := parsePublicAddr(text); err == nil {
			require.NotEmpty(t, addr)
		}
	})
}
