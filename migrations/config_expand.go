package migrations

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/ipfs/boxo/autoconf"
	"github.com/ipfs/kubo/config"

	"herald/configschema"
	"herald/internal/jsondoc"
)

// BuiltinRouting is what Kubo works out for itself under a built-in Routing.Type.
type BuiltinRouting struct {
	// Readers and Publishers are Routing.DelegatedRouters and
	// Ipns.DelegatedPublishers, with "auto" resolved.
	Readers, Publishers []string
	PrivateSwarm        bool
	// LANOnly tells that no bootstrap peer leads to a public DHT, so that
	// records must reach the LAN DHT and need not reach the other.
	LANOnly bool
}

// The limit that Kubo puts on each call of a delegated router.
const delegatedTimeout = "15s"

// expansion is the custom config under construction.
type expansion struct {
	rewrite  *ConfigRewrite
	routers  *jsondoc.Value
	children map[configschema.Method][]*jsondoc.Value
}

// Expand replaces a built-in Routing.Type by the custom config that equals it.
// Routers that were declared already stay. A custom config is left as it is.
func (c *ConfigRewrite) Expand(builtin BuiltinRouting) error {
	routingType := strings.ToLower(c.at("Routing.Type").Str())
	if routingType == "" || routingType == "default" {
		routingType = config.DefaultRoutingType
	}
	if routingType == "auto" && builtin.PrivateSwarm {
		routingType = "dht" // as the daemon does
	}
	mode, hasDHT := map[string]string{"auto": "auto", "dht": "auto", "autoclient": "client", "dhtclient": "client", "dhtserver": "server"}[routingType]
	switch {
	case routingType == "custom":
		return nil
	case !hasDHT && routingType != "none" && routingType != "delegated":
		return fmt.Errorf("cannot expand the unknown Routing.Type %.40q", routingType)
	case slices.ContainsFunc([]string{"Routing", "Routing.Routers", "Routing.Methods"}, func(path string) bool {
		return !c.at(path).Is(jsondoc.Null) && !c.at(path).Is(jsondoc.Object)
	}):
		return errors.New("cannot expand a malformed Routing section; see `ipfs routing check`")
	}

	section := c.doc.Section("Routing")
	accelerated := hasDHT && section.Get("AcceleratedDHTClient").Equal(jsondoc.NewBool(true))
	c.replace(fmt.Sprintf("the routers below equal %q", routingType), "Routing", section, "Type", jsondoc.NewString("custom"))
	e := expansion{rewrite: c, routers: section.Section("Routers"), children: map[configschema.Method][]*jsondoc.Value{}}
	if hasDHT {
		e.addDHTs(mode, accelerated, builtin.LANOnly)
	}
	// With the accelerated client, Kubo asks the delegated routers under "dht" too.
	delegates := accelerated || slices.Contains([]string{"auto", "autoclient", "delegated"}, routingType)
	if delegates {
		e.addDelegated(builtin)
	}
	e.assignMethods(section.Section("Methods"))

	if old := section.Get("AcceleratedDHTClient"); old != nil {
		c.note("each dht router has this setting of its own", "Routing.AcceleratedDHTClient", old, "", nil)
		section.Delete("AcceleratedDHTClient")
	}
	if old := section.Get("DelegatedRouters"); delegates && old != nil &&
		slices.ContainsFunc(old.Items, func(v *jsondoc.Value) bool { return v.Str() != config.AutoPlaceholder }) {
		c.replace(`"custom" uses the http routers in place of this list`, "Routing", section, "DelegatedRouters", &jsondoc.Value{Kind: jsondoc.Array})
	}
	if list := c.at("Ipns.DelegatedPublishers"); list != nil && len(list.Items) > 0 {
		c.Changes = append(c.Changes, ConfigChange{
			Reason: `"custom" ignores Ipns.DelegatedPublishers; the list stays because ipfs name publish --allow-delegated refuses an empty one`,
		})
	}
	return nil
}

func member(key string, value *jsondoc.Value) jsondoc.Member {
	return jsondoc.Member{Key: key, Value: value}
}

func textMember(key, text string) jsondoc.Member { return member(key, jsondoc.NewString(text)) }

// declare returns the name that the router got, which is free.
func (e *expansion) declare(reason, wanted, routerType string, parameters ...jsondoc.Member) string {
	name := wanted
	for n := 2; e.routers.Index(name) >= 0; n++ {
		name = fmt.Sprintf("%s-%d", wanted, n)
	}
	router := jsondoc.NewObject(textMember("Type", routerType), member("Parameters", jsondoc.NewObject(parameters...)))
	e.rewrite.replace(reason, "Routing.Routers", e.routers, name, router)
	return name
}

func (e *expansion) use(method configschema.Method, name string, mandatory bool, more ...jsondoc.Member) {
	child := jsondoc.NewObject(append([]jsondoc.Member{textMember("RouterName", name), member("IgnoreErrors", jsondoc.NewBool(!mandatory))}, more...)...)
	e.children[method] = append(e.children[method], child)
}

func (e *expansion) addDHTs(mode string, accelerated, lanOnly bool) {
	const reason = "the two halves of Kubo's DHT"
	wanParameters := []jsondoc.Member{textMember("Mode", mode), member("PublicIPNetwork", jsondoc.NewBool(true))}
	if accelerated {
		wanParameters = append(wanParameters, member("AcceleratedDHTClient", jsondoc.NewBool(true)))
	}
	lanMode := "server"
	if mode == "client" {
		lanMode = "client"
	}
	wan := e.declare(reason, "wan", "dht", wanParameters...)
	lan := e.declare(reason, "lan", "dht", textMember("Mode", lanMode), member("PublicIPNetwork", jsondoc.NewBool(false)))
	for _, method := range configschema.Methods() {
		writes := method == configschema.Provide || method == configschema.PutIPNS
		e.use(method, wan, writes && !lanOnly)
		e.use(method, lan, writes && lanOnly)
	}
}

func (e *expansion) addDelegated(builtin BuiltinRouting) {
	var origins []string
	can := map[string]autoconf.EndpointCapabilities{}
	for i, endpoint := range slices.Concat(builtin.Readers, builtin.Publishers) {
		reads := i < len(builtin.Readers)
		known, err := autoconf.DetermineKnownCapabilities(endpoint, reads, !reads)
		if err != nil {
			continue // Kubo skips it too
		}
		merged, seen := can[known.BaseURL]
		if !seen {
			origins = append(origins, known.BaseURL)
		}
		merged.Merge(known.Capabilities)
		if known.BaseURL == config.CidContactRoutingURL {
			merged = autoconf.EndpointCapabilities{Providers: true}
		}
		can[known.BaseURL] = merged
	}
	for _, origin := range origins {
		if can[origin].IsEmpty() {
			continue
		}
		name := "http"
		if parsed, err := url.Parse(origin); err == nil {
			name = strings.NewReplacer(".", "-", ":", "-").Replace(parsed.Hostname())
		}
		name = e.declare("the delegated routers of today; AutoConf does not update them", name, "http", textMember("Endpoint", origin))
		for method, serves := range map[configschema.Method]bool{
			configschema.FindProviders: can[origin].Providers, configschema.FindPeers: can[origin].Peers,
			configschema.GetIPNS: can[origin].IPNSGet, configschema.PutIPNS: can[origin].IPNSPut,
		} {
			if serves {
				e.use(method, name, false, textMember("Timeout", delegatedTimeout))
			}
		}
	}
}

func (e *expansion) assignMethods(methods *jsondoc.Value) {
	names, off := map[configschema.Method]string{}, ""
	for _, method := range configschema.Methods() {
		if children := e.children[method]; len(children) > 0 {
			names[method] = e.declare("one group for each method", string(method)+"-group", "parallel",
				member("Routers", &jsondoc.Value{Kind: jsondoc.Array, Items: children}))
			continue
		}
		if off == "" {
			off = e.declare("for the methods that no router serves", "off", "none")
		}
		names[method] = off
	}
	for _, method := range configschema.Methods() {
		if old := methods.Get(string(method)); old != nil && len(old.Members) != 1 {
			methods.Set(string(method), jsondoc.NewString("...")) // malformed, so not safe to show
		}
		e.rewrite.replace("each method names its router", "Routing.Methods", methods, string(method), jsondoc.NewObject(textMember("RouterName", names[method])))
	}
}
