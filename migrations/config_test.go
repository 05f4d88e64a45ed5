package migrations_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/migrations"
	"herald/routers/builtin"
)

func migrateConfig(t *testing.T, text string) *migrations.ConfigRewrite {
	t.Helper()
	rewrite, err := migrations.MigrateConfig([]byte(text), builtin.Registry().Schemas())
	require.NoError(t, err)
	return rewrite
}

func oneLine(text []byte) string { return strings.Join(strings.Fields(string(text)), "") }

func TestMigrateConfig(t *testing.T) {
	routers := func(text string) string { return `{"Routing":{"Routers":{` + text + `}}}` }
	group := func(child string) string {
		return routers(`"g":{"Type":"parallel","Parameters":{"Routers":[` + child + `]}}`)
	}
	for before, after := range map[string]string{
		routers(`"r":{"type":"Reframe","Parameters":{"Z":1e3,"Endpoint":"https://me:hunter2@h/reframe"}}`): routers(`"r":{"type":"http","Parameters":{"Z":1e3,"Endpoint":"https://me:hunter2@h"}}`),
		routers(`"r":{"Type":"reframe","Parameters":{"Endpoint":"http://reframe"}}`):                       routers(`"r":{"Type":"http","Parameters":{"Endpoint":"http://reframe"}}`),
		routers(`"d":{"Type":"dht","Parameters":{"mode":"dhtserver"}}`):                                    routers(`"d":{"Type":"dht","Parameters":{"mode":"server"}}`),
		routers(`"n":{"Type":"none","Parameters":null}`):                                                   routers(`"n":{"Type":"none","Parameters":{}}`),

		group(`{"name":"a","Timeout":"1s","IgnoreError":true}`):  group(`{"RouterName":"a","Timeout":"1s","IgnoreErrors":true}`),
		group(`{"RouterName":"","Name":"a"}`):                    group(`{"RouterName":"a"}`),
		group(`{"RouterName":"a","Name":"b"}`):                   group(`{"RouterName":"a","Name":"b"}`),
		`{"Routing":{"Methods":{"provide":{"Name":"a"}}},"A":1}`: `{"Routing":{"Methods":{"provide":{"RouterName":"a"}}},"A":1}`,

		`{"Provider":{},"Reprovider":{}}`:                                       `{"Provider":{},"Reprovider":{}}`,
		`{"Provider":{"Enabled":false,"Strategy":"x","WorkerCount":8,"My":1}}`:  `{"Provider":{"My":1},"Provide":{"Enabled":false,"DHT":{"MaxWorkers":8}}}`,
		`{"Provider":{"WorkerCount":0}}`:                                        `{}`,
		`{"Provider":{"WorkerCount":1}}`:                                        `{"Provide":{"DHT":{"MaxWorkers":3}}}`,
		`{"Reprovider":{"Strategy":"flat","Interval":"0"}}`:                     `{"Provide":{"Strategy":"all","DHT":{"Interval":"0"},"Enabled":false}}`,
		`{"Reprovider":{"Strategy":"roots"},"Provide":{"Strategy":"pinned"}}`:   `{"Provide":{"Strategy":"pinned"}}`,
		`{"Reprovider":{"Interval":"1h"},"Provide":{"DHT":"not-even-a-table"}}`: `{"Reprovider":{"Interval":"1h"},"Provide":{"DHT":"not-even-a-table"}}`,
	} {
		rewrite := migrateConfig(t, before)
		require.Equal(t, after, oneLine(rewrite.Text()))
		require.Equal(t, before == after, len(rewrite.Changes) == 0, before)
		require.NotContains(t, fmt.Sprint(rewrite.Changes), "hunter2")
		require.Empty(t, migrateConfig(t, string(rewrite.Text())).Changes, before)
	}
}

// leavesOf writes a method's leaves, the mandatory ones with a "!".
func leavesOf(plan *configschema.Plan, method configschema.Method) string {
	var names []string
	for _, r := range plan.Routers {
		if use, used := r.Use(method); used && len(r.Children) == 0 {
			name := r.Name
			if r.Type == "dht" {
				name += ":" + r.Params.String("Mode")
			}
			if use.Mandatory {
				name += "!"
			}
			names = append(names, name)
		}
	}
	return strings.Join(names, " ")
}

func TestExpand(t *testing.T) {
	delegating := migrations.BuiltinRouting{
		Readers:    []string{"https://cid.contact", "https://a.example/routing/v1/peers", "https://b.example/unknown/path"},
		Publishers: []string{"https://a.example/routing/v1/ipns"},
	}
	private := delegating
	private.PrivateSwarm, private.LANOnly = true, true
	for _, c := range []struct {
		routing                         string
		builtin                         migrations.BuiltinRouting
		provide, findProviders, putIPNS string
	}{
		{``, delegating, "wan:auto! lan:server", "wan:auto lan:server cid-contact", "wan:auto! lan:server a-example"},
		{`"Type": "AutoClient"`, delegating, "wan:client! lan:client", "wan:client lan:client cid-contact", "wan:client! lan:client a-example"},
		{`"Type": "dhtserver"`, delegating, "wan:server! lan:server", "wan:server lan:server", "wan:server! lan:server"},
		{`"Type": "dht", "AcceleratedDHTClient": true`, delegating, "wan:auto! lan:server", "wan:auto lan:server cid-contact", "wan:auto! lan:server a-example"},
		{`"Type": "auto"`, private, "wan:auto lan:server!", "wan:auto lan:server", "wan:auto lan:server!"},
		{`"Type": "delegated", "DelegatedRouters": ["https://cid.contact"]`, delegating, "off!", "cid-contact", "a-example"},
		{`"Type": "none", "Routers": {"off": {"Type": "none"}}`, delegating, "off-2!", "off-2!", "off-2!"},
	} {
		rewrite := migrateConfig(t, `{"Routing": {`+c.routing+`}}`)
		require.NoError(t, rewrite.Expand(c.builtin))
		plan, problems := configschema.Load(rewrite.Text(), configschema.Options{Types: builtin.Registry().Schemas(), PrivateSwarm: c.builtin.PrivateSwarm})
		require.NoError(t, problems.Err(), c.routing)
		require.Equal(t, []string{c.provide, c.findProviders, c.putIPNS},
			[]string{leavesOf(plan, configschema.Provide), leavesOf(plan, configschema.FindProviders), leavesOf(plan, configschema.PutIPNS)}, c.routing)
		require.Equal(t, strings.Contains(c.routing, "Accelerated"), plan.Routers[0].Type == "dht" && plan.Routers[0].Params.Bool("AcceleratedDHTClient"))

		again := migrateConfig(t, string(rewrite.Text()))
		require.NoError(t, again.Expand(c.builtin))
		require.Empty(t, again.Changes)
	}
	require.ErrorContains(t, migrateConfig(t, `{"Routing": {"Type": "supernode"}}`).Expand(delegating), "unknown")
	require.ErrorContains(t, migrateConfig(t, `{"Routing": {"Routers": []}}`).Expand(delegating), "malformed")
}

func TestExpandSaysWhyDelegatedPublishersStay(t *testing.T) {
	const publisher = "https://a.example/routing/v1/ipns"
	rewrite := migrateConfig(t, `{"Ipns": {"DelegatedPublishers": ["`+publisher+`"]}}`)
	require.NoError(t, rewrite.Expand(migrations.BuiltinRouting{Publishers: []string{publisher}}))
	require.Contains(t, fmt.Sprint(rewrite.Changes), "ignores Ipns.DelegatedPublishers")
	plan, problems := configschema.Load(rewrite.Text(), configschema.Options{Types: builtin.Registry().Schemas()})
	require.Empty(t, problems)
	require.Equal(t, []string{publisher}, plan.Node.Config.Ipns.DelegatedPublishers)
}

func TestWriteAndRevertConfig(t *testing.T) {
	const original = `{"Identity": {"PrivKey": "one"},   "Reprovider": {"Strategy": "roots"}}`
	dir := t.TempDir()
	path, target := filepath.Join(dir, "config"), filepath.Join(dir, "target")
	require.NoError(t, os.WriteFile(target, []byte(original), 0o600))
	require.NoError(t, os.Chmod(target, 0o640))
	require.NoError(t, os.Symlink(target, path))
	text := func(path string) string {
		data, err := os.ReadFile(path)
		require.NoError(t, err)
		return string(data)
	}
	mode := func(path string) os.FileMode {
		info, err := os.Stat(path)
		require.NoError(t, err)
		return info.Mode()
	}

	_, err := migrateConfig(t, original+" ").Write(path)
	require.ErrorContains(t, err, "changed meanwhile")
	backup, err := migrateConfig(t, original).Write(path)
	require.NoError(t, err)
	require.Equal(t, original, text(backup))
	require.Equal(t, []os.FileMode{0o600, 0o640}, []os.FileMode{mode(backup), mode(target)})

	migrated := text(target)
	second := migrateConfig(t, migrated)
	require.NoError(t, second.Expand(migrations.BuiltinRouting{}))
	_, err = second.Write(path)
	require.NoError(t, err)
	_, saved, err := migrations.RevertConfig(path)
	require.NoError(t, err)
	require.Equal(t, migrated, text(path))
	require.Equal(t, string(second.Text()), text(saved))

	require.NoError(t, os.WriteFile(path, []byte(strings.Replace(migrated, "one", "rotated", 1)), 0o600))
	_, _, err = migrations.RevertConfig(path)
	require.NoError(t, err)
	require.JSONEq(t, strings.Replace(original, "one", "rotated", 1), text(path))
	_, _, err = migrations.RevertConfig(path)
	require.ErrorContains(t, err, "nothing to revert")
}

func FuzzMigrateConfig(f *testing.F) {
	f.Add(`{"Routing": {"Routers": {"g": {"Type": "parallel", "Parameters": {"Routers": [{"Name": "a"}, 1, null]}}, "r": {"Type": "reframe"}}}}`)
	f.Add(`{"Provider": {"WorkerCount": 1}, "Reprovider": {"Interval": 0}, "Provide": null, "Routing": {"Methods": {"provide": 1}}}`)
	types := builtin.Registry().Schemas()
	f.Fuzz(func(t *testing.T, text string) {
		rewrite, err := migrations.MigrateConfig([]byte(text), types)
		if err != nil {
			return
		}
		_ = rewrite.Expand(migrations.BuiltinRouting{Readers: []string{"https://a.example"}})
		require.True(t, json.Valid(rewrite.Text()))
	})
}
