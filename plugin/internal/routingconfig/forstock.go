package routingconfig

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/kubo/config"

	"herald/configschema"
	"herald/internal/jsondoc"
	"herald/plugin/internal/settings"
)

// CheckForStock says what stock Kubo would make of a config: an error for each
// thing that it would refuse, and a warning for each that it would ignore or do
// differently. The text is one that Check takes.
func CheckForStock(text []byte, root string) configschema.Problems {
	s := &stockCheck{sections: readSections(text, ""), done: map[string]bool{}}
	if !s.doc.Is(jsondoc.Object) {
		s.fail("", "--for-stock needs a whole config, or its Routing section, as a JSON object", "")
		return s.problems
	}
	if s.doc.Get(routingKey) == nil && (s.doc.Get("Type") != nil || s.doc.Get(routersKey) != nil) {
		s.doc = jsondoc.NewObject(jsondoc.Member{Key: routingKey, Value: s.doc})
		s.routingType = cmp.Or(strings.ToLower(s.doc.Get(routingKey, "Type").Str()), s.routingType)
	}
	s.checkShared(text, root)
	s.checkRouting()
	return errorsFirst(s.problems)
}

// stockCheck follows Kubo's daemon and its routing.Parse.
type stockCheck struct {
	*sections
	routing config.Routing
	// done has the routers that were reached: false while their children are checked.
	done map[string]bool
}

// checkShared covers the sections outside Routing.
func (s *stockCheck) checkShared(text []byte, root string) {
	if _, flaws := jsondoc.Parse(text); len(flaws) > 0 {
		s.fail("", "stock Kubo cannot read this JSON: "+flaws[0].Cause, flaws[0].Mend)
	}
	s.problems = slices.DeleteFunc(s.check(root, IsPrivate(root)), func(p configschema.Problem) bool {
		return p.Severity != configschema.Error || strings.HasPrefix(p.Path, "Plugins.")
	})
	if !s.overbooked(0, 0) && s.overbooked(config.DefaultProvideDHTDedicatedPeriodicWorkers, config.DefaultProvideDHTDedicatedBurstWorkers) {
		s.fail("Provide.DHT.MaxWorkers", "stock Kubo refuses fewer workers than it dedicates by default",
			"raise it, or set DedicatedPeriodicWorkers and DedicatedBurstWorkers to fit")
	}
	for _, m := range s.doc.Get("Plugins", "Plugins", settings.PluginName, "Config").Entries() {
		if !m.Value.Is(jsondoc.Null) {
			s.warn(fmt.Sprintf("%s.Config.%.80s", settings.PluginPath, m.Key), "stock Kubo ignores it", "")
		}
	}
	strategy, _ := config.ParseProvideStrategy(s.cfg.Provide.Strategy.WithDefault(config.DefaultProvideStrategy))
	if s.provides() && strategy&config.ProvideStrategyRoots != 0 && strategy&(config.ProvideStrategyPinned|config.ProvideStrategyMFS) != 0 {
		s.warn("Provide.Strategy", "stock Kubo announces every block under this strategy, not the union of its parts", "")
	}
}

func (s *stockCheck) checkRouting() {
	if !kuboDecodes(s.doc) {
		s.fail(routingKey, "stock Kubo cannot decode this section, and would run no command", "see `ipfs routing check` and `ipfs routing migrate`")
		return
	}
	var decoded struct{ Routing config.Routing }
	_ = json.Unmarshal(s.doc.Compact(), &decoded) // as kuboDecodes has shown
	s.routing = decoded.Routing
	known := []string{"", "default", "auto", "autoclient", "dht", "dhtclient", "dhtserver", "none", "delegated", "custom"}
	if given := s.routing.Type.WithDefault(""); !slices.Contains(known, given) {
		s.fail("Routing.Type", fmt.Sprintf("stock Kubo does not know %.40q", given), "it minds letter case")
	}
	if s.routingType != "custom" {
		return
	}
	if s.routing.AcceleratedDHTClient.WithDefault(false) {
		s.fail("Routing.AcceleratedDHTClient", `stock Kubo refuses it under the routing type "custom"`, "")
	}
	if err := s.routing.Methods.Check(); err != nil {
		s.fail("Routing.Methods", "stock Kubo refuses it: "+err.Error(), "")
	}
	for _, method := range slices.Sorted(maps.Keys(s.routing.Methods)) {
		s.checkReference("Routing.Methods."+string(method), s.routing.Methods[method].RouterName)
	}
	isDHT := func(r config.RouterParser) bool { return r.Type == config.RouterTypeDHT }
	if s.sweeps() && slices.ContainsFunc(slices.Collect(maps.Values(s.routing.Routers)), isDHT) {
		s.warn("Routing.Methods.provide", "stock Kubo's sweep announces nothing under custom routing with a dht router",
			"set Provide.DHT.SweepEnabled to false")
	}
}

func (s *stockCheck) checkReference(path, name string) {
	router, declared := s.routing.Routers[name]
	switch done, reached := s.done[name]; {
	case !declared:
		s.fail(path, fmt.Sprintf("stock Kubo finds no router named %.40q", name), `it knows only the spelling "RouterName", and minds the case of names`)
	case !reached:
		s.done[name] = false
		s.checkRouter(name, router.Router)
		s.done[name] = true
	case !done:
		s.fail(path, "stock Kubo refuses a cycle of routers", "")
	}
}

func (s *stockCheck) checkRouter(name string, router config.Router) {
	path := "Routing.Routers." + name + ".Parameters"
	given := s.doc.Get(routingKey, routersKey, name, "Parameters")
	switch params := router.Parameters.(type) {
	case *config.HTTPRouterParams:
		if params.Endpoint == "" {
			s.fail(path+".Endpoint", "stock Kubo needs it", "")
		}
		s.ignored(path, given, "Endpoint", "MaxProvideBatchSize", "MaxProvideConcurrency")
	case *config.DHTRouterParams:
		s.checkDHT(path, given, params)
	case *config.ComposableRouterParams:
		s.ignored(path, given, "Routers")
		honoured := []string{"RouterName", "Name", "Timeout", "IgnoreErrors"}
		if router.Type == config.RouterTypeParallel {
			honoured = append(honoured, "ExecuteAfter")
		}
		for i, child := range params.Routers {
			childPath := fmt.Sprintf("%s.Routers[%d]", path, i)
			if list := given.Get("Routers"); list != nil && i < len(list.Items) {
				s.ignored(childPath, list.Items[i], honoured...)
			}
			s.checkReference(childPath, child.RouterName)
		}
	default:
		s.fail("Routing.Routers."+name+".Type", fmt.Sprintf("stock Kubo has no router type %.40q", router.Type),
			"its types are dht, http, parallel and sequential")
	}
}

func (s *stockCheck) checkDHT(path string, given *jsondoc.Value, params *config.DHTRouterParams) {
	s.ignored(path, given, "Mode", "PublicIPNetwork", "AcceleratedDHTClient")
	switch modes := []config.DHTMode{config.DHTModeAuto, config.DHTModeClient, config.DHTModeServer}; {
	case params.AcceleratedDHTClient && !params.PublicIPNetwork:
		s.warn(path+".AcceleratedDHTClient", "stock Kubo's accelerated client joins the public DHT, whatever PublicIPNetwork says", "")
	case !params.AcceleratedDHTClient && !slices.Contains(modes, params.Mode):
		s.fail(path+".Mode", `stock Kubo needs it, as "auto", "client" or "server"`, "")
	}
}

// ignoredMeans says what follows where ignoring a parameter changes the most.
var ignoredMeans = map[string]string{
	"protocolprefix":     "and so joins another network: the DHT of /ipfs",
	"v1protocoloverride": "and so joins another network: the DHT of /ipfs",
	"headers":            "and so sends no credentials",
	"headersfromenv":     "and so sends no credentials",
	"strategy":           "and so announces to this router all that Provide.Strategy covers",
}

// ignored warns of each key of an object that stock does not honour.
func (s *stockCheck) ignored(path string, object *jsondoc.Value, honoured ...string) {
	for _, m := range object.Entries() {
		key, text := strings.ToLower(m.Key), m.Value.Str()
		d, err := time.ParseDuration(text)
		unset := m.Value.Is(jsondoc.Null) || err == nil && d == 0 && (key == "timeout" || key == "executeafter") || key == "protocolprefix" && text == "/ipfs"
		if unset || slices.ContainsFunc(honoured, func(name string) bool { return strings.EqualFold(name, key) }) {
			continue
		}
		cause := "stock Kubo ignores it"
		if means := ignoredMeans[key]; means != "" {
			cause += ", " + means
		}
		s.problems = append(s.problems, configschema.Problem{Severity: configschema.Warning, Path: fmt.Sprintf("%s.%.80s", path, m.Key), Line: m.Value.Line, Cause: cause})
	}
}
