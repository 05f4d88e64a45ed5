package routingconfig

import (
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/repo"
	"github.com/ipfs/kubo/repo/fsrepo"
	"github.com/stretchr/testify/require"

	"herald/internal/jsondoc"
)

func mustParse(t *testing.T, text string) *jsondoc.Value {
	t.Helper()
	value, err := jsondoc.Strict([]byte(text))
	require.NoError(t, err)
	return value
}

func newRepo(t *testing.T, routing string) string {
	t.Helper()
	root := t.TempDir()
	cfg := &config.Config{Identity: config.Identity{PrivKey: "key"}, Datastore: config.Datastore{Spec: map[string]any{"type": "mem"}}}
	require.NoError(t, fsrepo.Init(root, cfg))
	doc, err := read(root)
	require.NoError(t, err)
	doc.Set(routingKey, mustParse(t, routing))
	require.NoError(t, write(root, doc))
	return root
}

// This fails if a new Kubo changes the handle that adopt reaches into.
func TestKubosOwnWritesKeepRouters(t *testing.T) {
	const routers = `"Routers":{"z":{"type":"dht","Parameters":null},"g":{"Type":"parallel","Parameters":{"Routers":[{"Name":"z"}]}}}`
	root := newRepo(t, `{"type":"custom",`+routers+`}`)
	require.True(t, TripsKubo(root))
	_, release, err := Open(root)
	require.NoError(t, err)
	defer func() { require.NoError(t, release()) }()

	kubos, err := fsrepo.Open(root)
	require.NoError(t, err)
	defer func() { require.NoError(t, kubos.Close()) }()
	cfg, err := kubos.Config()
	require.NoError(t, err)
	cfg, err = cfg.Clone()
	require.NoError(t, err)
	cfg.Bootstrap, cfg.Routing.Type = []string{"auto"}, config.NewOptionalString("dht")
	cfg.Routing.Methods = config.Methods{"provide": {RouterName: "in memory only"}}
	require.NoError(t, kubos.SetConfig(cfg))

	var writers sync.WaitGroup
	for _, key := range []string{"Datastore.StorageMax", "Datastore.GCPeriod", "Identity.PrivKey"} {
		writers.Go(func() {
			if err := kubos.SetConfigKey(key, "set"); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()

	doc, err := read(root)
	require.NoError(t, err)
	require.Equal(t, `{"Type":"dht",`+routers+`}`, string(doc.Get(routingKey).Compact()))
	require.Len(t, doc.Get("Bootstrap").Items, 1)
	cfg, err = kubos.Config()
	require.NoError(t, err)
	require.Equal(t, []string{"set", "set", "key"}, []string{cfg.Datastore.StorageMax, cfg.Datastore.GCPeriod, cfg.Identity.PrivKey})
}

func TestPlanSeesTheSwarmKeyAndNeedsNoFile(t *testing.T) {
	root := newRepo(t, `{"Type": "DHT"}`)
	require.NoError(t, os.WriteFile(root+"/swarm.key", nil, 0o600))
	r, err := fsrepo.Open(root)
	require.NoError(t, err)
	defer func() { require.NoError(t, r.Close()) }()
	plan, err := Plan(r)
	require.NoError(t, err)
	require.Equal(t, "dht", plan.Type)
	require.True(t, plan.Node.PrivateSwarm)

	_, err = Plan(&repo.Mock{C: config.Config{Routing: config.Routing{Type: config.NewOptionalString("custom")}}})
	require.ErrorContains(t, err, "no router is declared")
}

func TestAConfigThatCouldNotBeReadAgainIsNotWritten(t *testing.T) {
	root := newRepo(t, `{"Routers": {"x": {"Type": "none", "Parameters": {}}}}`)
	r, release, err := Open(root)
	require.NoError(t, err)
	defer func() { require.NoError(t, release()) }()
	before, err := ReadText(root)
	require.NoError(t, err)

	const depth = jsondoc.MaxDepth - 1 // within the limit alone, but not under its key
	deep := mustParse(t, strings.Repeat("[", depth)+strings.Repeat("]", depth))
	require.ErrorContains(t, r.SetRouting("Routing.Routers.x.Parameters.Deep", deep), "nest deeper")
	after, err := ReadText(root)
	require.NoError(t, err)
	require.Equal(t, before, after)
}

func TestSet(t *testing.T) {
	for _, c := range []struct{ before, key, value, after string }{
		{`null`, "routing.routers.a.Parameters.X", `1`, `{"Routers":{"a":{"Parameters":{"X":1}}}}`},
		{`{"Routers":{"a":{"mode":1,"Mode":1,"z":0}}}`, "Routing.Routers.a.MODE", `2`, `{"Routers":{"a":{"mode":2,"z":0}}}`},
		{`{"Routers":{"a":{},"A":{}}}`, "Routing.Routers.A", `null`, `{"Routers":{"a":{}}}`},
		{`{"Routers":{"cid.contact":{}}}`, "Routing.Routers.cid.contact.Type", `"http"`, `{"Routers":{"cid.contact":{"Type":"http"}}}`},
		{`{"Routers":{}}`, "Routing.Routers.a.Parameters.X", `null`, `{"Routers":{}}`},
		{`{"Typo":1}`, "Routing.Typo", `null`, `{}`},
		{`{"IgnoreProviders":[1,2]}`, "Routing.IgnoreProviders[0]", `null`, `{"IgnoreProviders":[2]}`},
		{`{"IgnoreProviders":[1]}`, "Routing.IgnoreProviders.1", `2`, `{"IgnoreProviders":[1,2]}`},
		{`{"IgnoreProviders":[1]}`, "Routing.IgnoreProviders.2", `2`, `no entry "2"`},
		{`{}`, "Routing.IgnoreProviders[0]", `1`, `{"IgnoreProviders":[1]}`},
		{`{"IgnoreProviders":null}`, "Routing.IgnoreProviders.0", `1`, `{"IgnoreProviders":[1]}`},
		{`{}`, "Routing.IgnoreProviders[1]", `1`, `no entry "1"`},
		{`{}`, "Routing.Routers.g.Parameters.Routers[0].RouterName", `"a"`, `{"Routers":{"g":{"Parameters":{"Routers":[{"RouterName":"a"}]}}}}`},
		{`{"Routers":{"g":{"L":[{}]}}}`, "Routing.Routers.g.L[1].X", `1`, `{"Routers":{"g":{"L":[{},{"X":1}]}}}`},
		{`{}`, "Routing.Routers.0.Type", `"none"`, `{"Routers":{"0":{"Type":"none"}}}`},
		{`{"Type":"dht"}`, "Routing.Type.X", `1`, "Routing.Type is text"},
		{`{}`, "Routing.Routers..Type", `1`, "empty part"},
	} {
		doc := mustParse(t, `{"Routing":`+c.before+`}`)
		if err := set(doc, c.key, mustParse(t, c.value)); err != nil {
			require.ErrorContains(t, err, c.after)
		} else {
			require.Equal(t, c.after, string(doc.Get(routingKey).Compact()), c.key)
		}
	}
}

func FuzzSet(f *testing.F) {
	f.Add("Routers.g.Parameters.Routers[0].Timeout")
	f.Add("routers.a.b.x.-1")
	f.Fuzz(func(t *testing.T, key string) {
		key = "Routing." + key
		doc := mustParse(t, `{"Routing":{"Routers":{"a.b":{"x":null},"g":{"Parameters":{"Routers":[{},null]}}}}}`)
		if set(doc, key, jsondoc.NewString("value")) == nil {
			found, err := lookUp(doc, key)
			require.NoError(t, err)
			require.Equal(t, "value", found.Str())
		}
	})
}
