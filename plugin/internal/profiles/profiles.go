// Package profiles has the config profile of each recipe in docs/recipes.
package profiles

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/kubo/config"

	"herald/plugin/internal/settings"
)

// Profile is one of Kubo's, which may also bring routers.
type Profile struct {
	// Description has lines of at most 72 characters.
	Description string
	// Settings changes all but Routing.Routers and Routing.Methods.
	Settings config.Transformer
	// Routing is nil unless the profile switches to Routing.Type=custom.
	Routing *Routing
}

// All are the profiles by name.
var All = map[string]Profile{
	"home-connection": {
		Description: `Announces only pins and MFS, with few connections and little upload.
For a node behind a consumer router.`,
		Settings: homeConnection,
	},
	"large-pinning-node": {
		Description: `Announces every pinned block, with more workers and connections.
For a server with millions of blocks.`,
		Settings: largePinningNode,
	},
	"gateway": {
		Description: `Keeps a map of all DHT servers fresh, in place of the accelerated
client. For a node that mostly looks up other people's content.`,
		Settings: gateway,
	},
	"private-swarm": {
		Description: `Makes the node a DHT server, and turns off the public services that
Kubo uses by default. It does not make the swarm.key.`,
		Settings: privateSwarm,
	},
	"dht-and-http-router": {
		Description: `Announces to the public DHT and to an HTTP router, and asks both. Set
Routing.Routers.index.Parameters.Endpoint next. Custom routing does not
use Routing.DelegatedRouters or Ipns.DelegatedPublishers.`,
		Routing: &dhtAndHTTPRouter,
	},
	"dht-and-indexer": {
		Description: `Announces the roots of pins to the public DHT, and all that
Provide.Strategy covers to an IPNI indexer. Set
Routing.Routers.indexer.Parameters.AnnounceURLs next. Custom routing
does not use Routing.DelegatedRouters or Ipns.DelegatedPublishers.`,
		Routing: &dhtAndIndexer,
	},
}

// Kubo returns the profiles as Kubo's table holds them.
func Kubo() map[string]config.Profile {
	table := map[string]config.Profile{}
	for name, p := range All {
		table[name] = config.Profile{Description: p.Description, Transform: p.transform}
	}
	return table
}

func (p Profile) transform(c *config.Config) error {
	if p.Routing != nil {
		p.Routing.addTo(c)
	}
	if p.Settings == nil {
		return nil
	}
	return p.Settings(c)
}

func homeConnection(c *config.Config) error {
	serveNoDHT(c)
	c.Provide.Strategy = config.NewOptionalString("pinned+mfs")
	c.Import.FastProvideDAG = config.True
	setWorkers(c, 4, 1, 1, 10)
	setOwn(c, "MaxDialsPerSecond", 10)
	setOwn(c, "MaxUploadBytesPerSecond", 128<<10)
	return nil
}

func largePinningNode(c *config.Config) error {
	serveNoDHT(c)
	c.Provide.Strategy = config.NewOptionalString("pinned+unique")
	c.Import.FastProvideDAG = config.True
	setWorkers(c, 32, 8, 4, config.DefaultProvideDHTMaxProvideConnsPerWorker)
	setOwn(c, "MaxDialsPerSecond", 200)
	setOwn(c, "MaxUploadBytesPerSecond", 0)
	return nil
}

func gateway(c *config.Config) error {
	c.Routing.AcceleratedDHTClient = config.False
	setOwn(c, "WarmPeerMap", true)
	setOwn(c, "MaxDialsPerSecond", 300)
	return nil
}

// serveNoDHT leaves alone a routing type that the operator has chosen.
func serveNoDHT(c *config.Config) {
	if c.Routing.Type.WithDefault("auto") == "auto" {
		c.Routing.Type = config.NewOptionalString("autoclient")
	}
}

func setWorkers(c *config.Config, total, periodic, burst, connsEach int64) {
	c.Provide.DHT.MaxWorkers = config.NewOptionalInteger(total)
	c.Provide.DHT.DedicatedPeriodicWorkers = config.NewOptionalInteger(periodic)
	c.Provide.DHT.DedicatedBurstWorkers = config.NewOptionalInteger(burst)
	c.Provide.DHT.MaxProvideConnsPerWorker = config.NewOptionalInteger(connsEach)
}

// setOwn keeps the plugin's other settings, and the letter case of this one.
func setOwn[T bool | int](c *config.Config, key string, value T) {
	plugin := c.Plugins.Plugins[settings.PluginName]
	own, isObject := plugin.Config.(map[string]any)
	if !isObject {
		own = map[string]any{}
	}
	for present := range maps.Keys(own) {
		if strings.EqualFold(present, key) {
			key = present
		}
	}
	own[key], plugin.Config = value, own
	if c.Plugins.Plugins == nil {
		c.Plugins.Plugins = map[string]config.Plugin{}
	}
	c.Plugins.Plugins[settings.PluginName] = plugin
}

// privateSwarm removes only "auto", so that peers and routers of the swarm stay.
func privateSwarm(c *config.Config) error {
	if !strings.EqualFold(c.Routing.Type.WithDefault(""), "custom") {
		c.Routing.Type = config.NewOptionalString("dhtserver")
	}
	c.Provide.DHT.Interval = config.NewOptionalDuration(time.Hour)
	c.AutoConf.Enabled, c.AutoTLS.Enabled = config.False, config.False
	c.Bootstrap = withoutAuto(c.Bootstrap)
	c.Routing.DelegatedRouters = withoutAuto(c.Routing.DelegatedRouters)
	c.Ipns.DelegatedPublishers = withoutAuto(c.Ipns.DelegatedPublishers)
	// Kubo merges a profile into the file, so a key cannot be deleted. Empty means the system's resolver.
	for domain, resolver := range c.DNS.Resolvers {
		if resolver == config.AutoPlaceholder {
			c.DNS.Resolvers[domain] = ""
		}
	}
	return nil
}

func withoutAuto(list []string) []string {
	return slices.DeleteFunc(append([]string{}, list...), func(entry string) bool { return entry == config.AutoPlaceholder })
}
