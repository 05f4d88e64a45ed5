package configschema

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func testOptions() Options {
	return Options{Types: []Type{
		{Name: "leaf", OldNames: []string{"twig"}, Fields: []Field{
			{Name: "Mode", Enum: []string{"client", "server"}, Default: "client", OldValues: map[string]string{"slave": "client"}},
			{Name: "Size", Kind: Int, Default: "20", Min: "1", Max: "100", ZeroIsUnset: true},
			{Name: "Timeout", Kind: Duration, Max: "1h"},
			{Name: "On", Kind: Bool, Default: "true"},
			{Name: "Endpoint", Kind: URL},
			{Name: "Headers", Kind: Map, Secret: true, Item: &Field{Validate: refuseBang}},
			{Name: "Tags", Kind: List, Item: &Field{Validate: refuseBang}},
			{Name: "Limits", Kind: Object, Fields: []Field{{Name: "Each", Kind: Int, Default: "3"}}},
			{Name: "Peers", Kind: List, Item: &Field{Kind: Object, Fields: []Field{{Name: "ID", Required: true}}}},
		}},
		{Name: "announcer", Serves: func(*Router) []Method { return []Method{Provide} }},
		{Name: "group", Fields: []Field{{Name: "Routers", Kind: Children}, {Name: "Timeout", Kind: Duration}}},
		{Name: "wrapper", Fields: []Field{{Name: "RouterName", Kind: RouterName, Required: true}}},
		{Name: "buggy", Check: func(r *Router, _ *Checker) { r.Params.Int("Undeclared") }},
	}}
}

func refuseBang(text string) error {
	if strings.Contains(text, "!") {
		return errors.New(text + " shouts; calm it")
	}
	return nil
}

// section has the given routers, and sends every method to the one named "a".
func section(routers ...string) string {
	var methods []string
	for _, method := range Methods() {
		methods = append(methods, fmt.Sprintf(`%q: {"RouterName": "a"}`, method))
	}
	return fmt.Sprintf(`{"Type": "custom", "Routers": {%s}, "Methods": {%s}}`, strings.Join(routers, ",\n"), strings.Join(methods, ","))
}

func router(name, routerType, parameters string) string {
	return fmt.Sprintf(`%q: {"Type": %q, "Parameters": {%s}}`, name, routerType, parameters)
}

func group(name string, children ...string) string {
	for i, child := range children {
		if !strings.HasPrefix(child, "{") {
			children[i] = fmt.Sprintf(`{"RouterName": %q}`, child)
		}
	}
	return router(name, "group", `"Routers": [`+strings.Join(children, ",")+`]`)
}

func leaf(parameters string) string { return section(router("a", "leaf", parameters)) }

func load(t *testing.T, text string) *Plan {
	t.Helper()
	plan, problems := Load([]byte(text), testOptions())
	require.Empty(t, problems)
	return plan
}

func TestEachMistakeGetsOneProblem(t *testing.T) {
	const a = "error: Routing.Routers.a"
	valid := leaf("")
	for _, c := range []struct{ text, place, says string }{
		{leaf(`"Sise": 3`), a + ".Parameters.Sise", `unknown key; did you mean "Size"?`},
		{leaf(`"Quux": 3`), a + ".Parameters.Quux", "the keys are Mode, Size,"},
		{leaf(`"Size": "3"`), a + ".Parameters.Size", "must be a number, not text; write 3, without quotes"},
		{leaf(`"Size": 101`), a + ".Parameters.Size", "out of range; set it to a whole number, from 1 to 100"},
		{leaf(`"Size": 1.5`), a + ".Parameters.Size", "whole number"},
		{leaf(`"Size": 99999999999999999999`), a + ".Parameters.Size", "out of range"},
		{leaf(`"Size": 3, "size": 4`), a + ".Parameters.Size", "twice with different values"},
		{leaf(`"On": "True"`), a + ".Parameters.On", "write true, without quotes"},
		{leaf(`"Mode": "servr"`), a + ".Parameters.Mode", `did you mean "server"?`},
		{leaf(`"Mode": "Slave"`), a + ".Parameters.Mode", `is now "client"`},
		{leaf(`"Timeout": 20`), a + ".Parameters.Timeout", `20 nanoseconds; did you mean "20s"?`},
		{leaf(`"Timeout": 5000000000`), a + ".Parameters.Timeout", `did you mean "5s"?`},
		{leaf(`"Timeout": "2 days"`), a + ".Parameters.Timeout", `did you mean "48h"?`},
		{leaf(`"Timeout": "-1s"`), a + ".Parameters.Timeout", "out of range"},
		{leaf(`"Timeout": "2h"`), a + ".Parameters.Timeout", "at most 1h"},
		{leaf(`"Endpoint": "router.example"`), a + ".Parameters.Endpoint", "start it with https://"},
		{leaf(`"Endpoint": "http://"`), a + ".Parameters.Endpoint", "malformed"},
		{leaf(`"Endpoint": "http://h:70000"`), a + ".Parameters.Endpoint", "port"},
		{leaf(`"Tags": ["ok", "no!"]`), a + ".Parameters.Tags[1]", "shouts; calm it"},
		{leaf(`"Tags": "one"`), a + ".Parameters.Tags", "must be a list"},
		{leaf(`"Peers": [{}]`), a + ".Parameters.Peers[0].ID", "is missing"},
		{leaf(`"\u001b[2J": 1`), a + `.Parameters."\x1b[2J"`, "unknown key"},
		{section(`"a": {"Type": "leaf", "Parameters": null}`), a + ".Parameters", "is null"},
		{section(`"a": {"Type": "leaf", "Parameters": []}`), a + ".Parameters", "must be an object"},
		{section(`"a": {"Type": "leaf", "Size": 3}`), a + ".Size", "move it into Parameters"},
		{section(`"a": {}`), a + ".Type", "is missing"},
		{section(`"a": null`), a, "listed by name"},
		{section(router("a", "laef", "")), a + ".Type", `did you mean "leaf"?`},
		{section(router("a", "twig", "")), a + ".Type", `is now "leaf"`},
		{section(router("a", "leaf", ""), router("a", "leaf", "")), a, "declared twice"},
		{section(router("a", "buggy", "")), a, `the checks of type "buggy" failed`},
		{section(group("a")), a + ".Parameters.Routers", "the group is empty"},
		{section(router("a", "group", "")), a + ".Parameters.Routers", "the group is empty"},
		{section(router("a", "group", `"Routers": ["b"]`), router("b", "leaf", "")), a + ".Parameters.Routers[0]", `{"RouterName": "b"}`},
		{section(group("a", "wam"), router("wan", "leaf", "")), a + ".Parameters.Routers[0].RouterName", `did you mean "wan"?`},
		{section(group("a", "a")), a + ".Parameters.Routers[0]", "cycle: a -> a"},
		{section(group("a", "b"), router("b", "wrapper", `"RouterName": "c"`), group("c", "b")), "error: Routing.Routers.c", "cycle: b -> c -> b"},
		{strings.Replace(section(router("a", "leaf", ""), router("b", "announcer", "")), `"get-ipns": {"RouterName": "a"`, `"get-ipns": {"RouterName": "b"`, 1),
			"error: Routing.Methods.get-ipns", "cannot serve get-ipns; it serves provide"},
		{strings.Replace(valid, `"provide": {"RouterName": "a"},`, "", 1), "error: Routing.Methods.provide", "missing"},
		{strings.Replace(valid, `"provide": {"RouterName": "a"}`, `"provide": "a"`, 1), "error: Routing.Methods.provide", `{"RouterName": "a"}`},
		{strings.Replace(valid, `"Methods": {`, `"Methods": {"find_peer": {},`, 1), "error: Routing.Methods.find_peer", `did you mean "find-peers"?`},
		{strings.Replace(valid, "custom", "costum", 1), "error: Routing.Type", `did you mean "custom"?`},
		{strings.Replace(valid, "{", `{"AcceleratedDHTClient": true,`, 1), "error: Routing.AcceleratedDHTClient", "dht router"},
		{`{"Routing": {"IgnoreProviders": ["x"]}}`, "error: Routing.IgnoreProviders[0]", "not a peer ID"},
		{`{"Routing": []}`, "error: Routing", "must be an object"},
		{`[]`, "error: the text holds a list", ""},

		{section(router("a", "leaf", ""), router("spare", "leaf", "")), "warning: Routing.Routers.spare", "is unused"},
		{strings.Replace(valid, "custom", "auto", 1), "warning: Routing.Type", "ignored"},
		{section(group("a", "b", "b"), router("b", "leaf", "")), "warning: Routing.Routers.a.Parameters.Routers[1]", "listed twice"},
		{section(router("a", "group", `"Timeout": "1s", "Routers": [{"RouterName": "b", "ExecuteAfter": "1s"}]`), router("b", "leaf", "")),
			"warning: Routing.Routers.a.Parameters.Routers[0].ExecuteAfter", "never runs"},
	} {
		plan, problems := Load([]byte(c.text), testOptions())
		require.Len(t, problems, 1, c.text)
		require.True(t, strings.HasPrefix(problems[0].String(), c.place), "%s\nis not at %s", problems[0], c.place)
		require.Contains(t, problems[0].String(), c.says)
		require.Equal(t, strings.HasPrefix(c.place, "error"), plan == nil, c.text)
	}
}

func TestDelegatedPublishersThatNoRouterStandsFor(t *testing.T) {
	routing := leaf(`"Endpoint": "https://me:hunter2@a.example"`)
	for _, c := range []struct {
		publishers, routing string
		warnings            int
	}{
		{`"auto"`, routing, 0},
		{`"https://A.example/routing/v1/ipns"`, routing, 0},
		{`"https://b.example"`, `{"Type": "auto"}`, 0},
		{`"https://a.example", "https://me:hunter2@b.example"`, routing, 1},
		{`"https://a.example"`, strings.Replace(section(router("a", "leaf", `"Endpoint": "https://a.example"`), router("b", "leaf", "")),
			`"put-ipns": {"RouterName": "a"`, `"put-ipns": {"RouterName": "b"`, 1), 1},
	} {
		plan, problems := Load(fmt.Appendf(nil, `{"Ipns": {"DelegatedPublishers": [%s]}, "Routing": %s}`, c.publishers, c.routing), testOptions())
		require.NotNil(t, plan)
		require.Len(t, problems, c.warnings, c.publishers)
		for _, p := range problems {
			require.Regexp(t, `^warning: Ipns.DelegatedPublishers\[\d\].*is ignored`, p.String())
			require.NotContains(t, p.String(), "hunter2")
		}
	}
}

func TestValuesAndDefaults(t *testing.T) {
	p := load(t, leaf(`"mode": "SERVER", "Mode": "", "Size": 0, "timeout": "90s", "On": false, "Stale": null,
		"Headers": {"Token": "hunter2"}, "Tags": ["x"], "Peers": [{"id": "p"}], "Endpoint": "https://me:hunter2@h/p?key=hunter2"`)).Methods[Provide].Params
	require.Equal(t, "server", p.String("Mode"))
	require.Equal(t, 20, p.Int("Size"))
	require.False(t, p.IsSet("Size"))
	require.Equal(t, 90*time.Second, p.Duration("Timeout"))
	require.False(t, p.Bool("On"))
	require.Equal(t, map[string]string{"Token": "hunter2"}, p.StringMap("Headers"))
	require.Equal(t, []string{"x"}, p.Strings("Tags"))
	require.Equal(t, 3, p.Object("Limits").Int("Each"))
	require.Equal(t, "p", p.Objects("Peers")[0].String("ID"))
	require.Equal(t, []Setting{
		{"Mode", "server", false}, {"Size", "20", true}, {"Timeout", "1m30s", false}, {"On", "false", false},
		{"Endpoint", "https://(hidden)@h/p?(hidden)", false}, {"Headers", "{Token: (hidden)}", false},
		{"Tags", "[x]", false}, {"Limits.Each", "3", true}, {"Peers[0].ID", "p", false},
	}, p.Settings())
	require.NotContains(t, fmt.Sprintf("%v %+v %#v", p, p, p), "hunter2")
}

func TestProblemsKeepSecrets(t *testing.T) {
	for _, parameters := range []string{
		`"Headers": {"Token": "hunter2!"}`, `"Headers": "hunter2"`, `"Headers": {"Token": ["hunter2"]}`, `"Header": {"Token": "hunter2"}`,
		`"Headers": {"Token: hunter2": 1}`, `"Endpoint": "ftp://me:hunter2@h"`, `"Endpoint": "me:hunter2@h"`, `"Endpoint": "h?key=hunter2"`,
		`"Headers": {"Token": hunter2}`,
	} {
		_, problems := Load([]byte(leaf(parameters)), testOptions())
		require.Error(t, problems.Err(), parameters)
		require.NotContains(t, problems.Err().Error(), "hunter2")
	}
}

func TestUsesFollowEveryWayDown(t *testing.T) {
	plan := load(t, section(
		group("a", `{"RouterName": "left", "IgnoreErrors": true, "Timeout": "5s"}`, "RIGHT"),
		group("left", "shared", "only-provides"),
		group("right", `{"RouterName": "shared", "Timeout": "9s"}`),
		router("shared", "leaf", `"Timeout": "7s"`), router("only-provides", "announcer", "")))
	routers, order := map[string]*Router{}, ""
	for _, r := range plan.Routers {
		routers[r.Name], order = r, order+r.Name+" "
	}
	require.Equal(t, "shared only-provides left right a ", order)
	const shortest = "Routing.Routers.a.Parameters.Routers[0].Timeout"
	use, _ := routers["shared"].Use(GetIPNS)
	require.Equal(t, Use{GetIPNS, 5 * time.Second, shortest, true}, use)
	require.Equal(t, []Use{{Provide, 5 * time.Second, shortest, false}}, routers["only-provides"].Uses)
}

func TestChecksSeeTheNodeAndRunBesideOtherErrors(t *testing.T) {
	options := testOptions()
	options.PrivateSwarm, options.RoutingType = true, "Custom"
	options.Types[0].Check = func(r *Router, c *Checker) {
		require.Empty(t, c.Node.Config.Identity.PrivKey)
		c.Error(r.Params.Path("Size"), "would repeat the first problem", "")
		c.Error(r.Path(), fmt.Sprint(c.Node.Config.Provide.DHT.Interval, c.Node.PrivateSwarm), "")
	}
	routing := strings.Replace(leaf(`"Size": -1`), "custom", "none", 1)
	_, problems := Load([]byte(`{"Identity": {"PrivKey": "k"}, "Swarm": 1, "Provide": {"DHT": {"Interval": "3h"}}, "Routing": `+routing+`}`), options)
	require.Len(t, problems.Only(Error), 2)
	require.ErrorContains(t, problems.Err(), "3h0m0s true")
}

func TestLimits(t *testing.T) {
	chain := func(depth, width int) []string {
		routers := []string{group("a", "r0"), router(fmt.Sprint("r", depth), "leaf", "")}
		for i := range depth {
			var children []string
			for range width {
				children = append(children, fmt.Sprint("r", i+1))
			}
			routers = append(routers, group(fmt.Sprint("r", i), children...))
		}
		return routers
	}
	load(t, section(chain(maxNesting-1, 1)...))
	for want, routers := range map[string][]string{
		"limit of 32": chain(1000, 1), "limit of 1024": chain(20000, 1), "limit of 256": chain(1, 257), "limit of 4096": chain(30, 2),
	} {
		_, problems := Load([]byte(section(routers...)), testOptions())
		require.Len(t, problems.Only(Error), 1, want)
		require.ErrorContains(t, problems.Err(), want)
	}

	_, problems := Load([]byte(leaf(`"Tags": [`+strings.Repeat("1,", 999)+`1]`)), testOptions())
	require.Len(t, problems, maxProblems+1)
	require.Contains(t, problems[maxProblems].Cause, "800 more")
}

func FuzzLoad(f *testing.F) {
	f.Add(leaf(`"Size": 3, "Timeout": "1 day", "Headers": {"a": "b"}, "Peers": [{"ID": "x"}], "Limits": {}, "Endpoint": "http://h"`))
	f.Add(`"Routing": ` + section(group("a", "b", "c"), router("b", "wrapper", `"RouterName": "a"`), router("c", "announcer", "")))
	f.Add(`{"Provide": {}, "routing": {"Routers": {"Type": "leaf"}}, "Routing": {"Methods": {"provide": []}}}`)
	f.Fuzz(func(t *testing.T, text string) {
		plan, problems := Load([]byte(text), testOptions())
		require.Equal(t, plan == nil, problems.Err() != nil)
		if plan != nil && plan.Custom() {
			for _, method := range Methods() {
				require.True(t, plan.Methods[method].Serves(method))
				plan.Methods[method].Params.Settings()
			}
		}
	})
}
