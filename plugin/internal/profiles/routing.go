package profiles

import (
	"fmt"
	"maps"
	"strings"

	"github.com/ipfs/kubo/config"
)

// Routing is the part of a profile that goes under Routing.Routers and Routing.Methods.
type Routing struct {
	routers map[string]router
	// These name the routers of the methods.
	provide, putIPNS, lookups string
}

type router struct {
	kind       string
	parameters object
}

// object is a JSON object, as Kubo's commands hold the config.
type object = map[string]any

func parallel(children ...object) router { return router{"parallel", object{"Routers": children}} }
func child(name string) object           { return object{"RouterName": name} }

var dhtAndHTTPRouter = Routing{
	routers: map[string]router{
		"amino":    {"dht", object{"Mode": "auto", "PublicIPNetwork": true}},
		"index":    {"http", object{}},
		"announce": parallel(child("amino"), child("index")),
		"ask":      parallel(child("amino"), object{"RouterName": "index", "Timeout": "5s", "IgnoreErrors": true}),
	},
	provide: "announce", putIPNS: "announce", lookups: "ask",
}

var dhtAndIndexer = Routing{
	routers: map[string]router{
		"amino":    {"dht", object{"Mode": "client", "PublicIPNetwork": true, "Strategy": "roots"}},
		"indexer":  {"ipni", object{}},
		"announce": parallel(child("amino"), child("indexer")),
	},
	provide: "announce", putIPNS: "amino", lookups: "amino",
}

func (r *Routing) methods() config.Methods {
	return config.Methods{
		config.MethodNameProvide:       {RouterName: r.provide},
		config.MethodNamePutIPNS:       {RouterName: r.putIPNS},
		config.MethodNameFindProviders: {RouterName: r.lookups},
		config.MethodNameFindPeers:     {RouterName: r.lookups},
		config.MethodNameGetIPNS:       {RouterName: r.lookups},
	}
}

// addTo serves `ipfs init`. An existing repo takes no routers from Kubo's struct,
// which would lose their parameters; there Merge applies.
func (r *Routing) addTo(c *config.Config) {
	c.Routing.Type, c.Routing.Methods = config.NewOptionalString("custom"), r.methods()
	if c.Routing.Routers == nil {
		c.Routing.Routers = config.Routers{}
	}
	for name, entry := range r.routers {
		c.Routing.Routers[name] = config.RouterParser{Router: config.Router{Type: config.RouterType(entry.kind), Parameters: entry.parameters}}
	}
}

// Merge returns a Routing section with the profile's routers and methods. Other
// routers stay, and so do the parameters that the profile does not set.
func (r *Routing) Merge(section object) (object, error) {
	routers := copyOf(valueOf(section, "Routers"))
	for name, wanted := range r.routers {
		entry := copyOf(routers[name])
		if kind, typed := valueOf(entry, "Type").(string); typed && !strings.EqualFold(kind, wanted.kind) {
			return nil, fmt.Errorf("the profile needs a router %q of type %s, but Routing.Routers.%s has the type %s; rename or remove it", name, wanted.kind, name, kind)
		}
		parameters := copyOf(valueOf(entry, "Parameters"))
		for key, value := range wanted.parameters {
			put(parameters, key, value)
		}
		put(entry, "Type", wanted.kind)
		put(entry, "Parameters", parameters)
		routers[name] = entry
	}
	methods := object{}
	for method, to := range r.methods() {
		methods[string(method)] = child(to.RouterName)
	}
	merged := copyOf(section)
	put(merged, "Type", "custom")
	put(merged, "Routers", routers)
	put(merged, "Methods", methods)
	return merged, nil
}

func copyOf(value any) object {
	copied := object{}
	if original, isObject := value.(object); isObject {
		maps.Copy(copied, original)
	}
	return copied
}

// valueOf and put ignore letter case, as Kubo does.
func valueOf(o object, key string) any {
	for present, value := range o {
		if strings.EqualFold(present, key) {
			return value
		}
	}
	return nil
}

func put(o object, key string, value any) {
	maps.DeleteFunc(o, func(present string, _ any) bool { return strings.EqualFold(present, key) })
	o[key] = value
}
