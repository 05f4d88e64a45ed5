package ipni

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"

	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"herald/configschema"
	"herald/routers"
	"herald/routers/ipni/internal/chain"
)

var schemaType = configschema.Type{
	Name: "ipni",
	Doc:  "Publishes the node's keys to network indexers (IPNI). Serves provide only.",
	Fields: []configschema.Field{
		{
			Name: "AnnounceURLs", Kind: configschema.List, Required: true,
			Item: &configschema.Field{Kind: configschema.URL, Validate: validateAnnounceURL},
			Doc:  "Where each indexer takes announcements, path included.",
		},
		{
			Name: "ListenAddr", Kind: configschema.String,
			Validate: func(text string) error { _, err := parseListenAddr(text); return err },
			Doc:      "The multiaddr at which the chain is served over HTTP. Unset, it is served over libp2p.",
		},
		{
			Name: "PublicAddrs", Kind: configschema.List,
			Item: &configschema.Field{Kind: configschema.String, Validate: func(text string) error { _, err := parsePublicAddr(text); return err }},
			Doc:  "The multiaddrs at which indexers are told to fetch the chain. Unset, ListenAddr or else the node's addresses.",
		},
		{
			Name: "FlushInterval", Kind: configschema.Duration, Default: "1m", Min: "100ms", Max: "24h",
			Doc: "The least time between two extensions of the chain, unless a command waits for one.",
		},
		{
			Name: "RelistAfter", Kind: configschema.Duration, Default: "168h", Min: "1s", Max: "8760h",
			Doc: "After this long without contact an indexer may have dropped the node, so all keys are published again.",
		},
		{
			Name: "ContextSize", Kind: configschema.Int, Default: "4096", Min: "1", Max: "262144",
			Doc: "The most keys in one advertisement. When one of them goes, the others are published again.",
		},
		{
			// 16,384 of the longest keys take 2.1 MB, of the 4 MB that a block may have.
			Name: "ChunkSize", Kind: configschema.Int, Default: "16384", Min: "1", Max: "16384",
			Doc: "The most keys in one block of an advertisement.",
		},
		configschema.StrategyField(),
	},
	Serves:   func(*configschema.Router) []configschema.Method { return []configschema.Method{configschema.Provide} },
	Check:    check,
	CheckAll: checkAll,
}

func validateAnnounceURL(text string) error {
	if parsed, err := url.Parse(text); err == nil && (parsed.Path == "" || parsed.Path == "/") {
		return errors.New("it has no path; give the full URL, which usually ends in /announce")
	}
	return nil
}

// parseListenAddr returns the TCP address without its optional /http.
func parseListenAddr(text string) (multiaddr.Multiaddr, error) {
	addr, err := multiaddr.NewMultiaddr(text)
	if err == nil && len(addr) == 3 && addr[2].Code() == multiaddr.P_HTTP {
		addr = addr[:2]
	}
	if err != nil || len(addr) != 2 || addr[1].Code() != multiaddr.P_TCP ||
		addr[0].Code() != multiaddr.P_IP4 && addr[0].Code() != multiaddr.P_IP6 {
		return nil, errors.New("it must be an IP address and a TCP port, such as /ip4/0.0.0.0/tcp/3104/http; TLS takes a proxy in front")
	}
	return addr, nil
}

func parsePublicAddr(text string) (multiaddr.Multiaddr, error) {
	addr, err := multiaddr.NewMultiaddr(text)
	switch {
	case err != nil:
		return nil, err
	case addr[len(addr)-1].Code() == multiaddr.P_P2P:
		return nil, errors.New("it ends in a peer ID; leave that out")
	case !usableByIndexers(addr) || manet.IsIPUnspecified(addr):
		return nil, errors.New("indexers cannot dial it; give a host and a port, such as /dns4/node.example/tcp/443/tls/http")
	case slices.ContainsFunc(addr, isPortZero):
		return nil, errors.New("indexers cannot dial port 0; give the port at which they reach the node")
	}
	return addr, nil
}

func isPortZero(c multiaddr.Component) bool {
	return (c.Code() == multiaddr.P_TCP || c.Code() == multiaddr.P_UDP) && c.Value() == "0"
}

// readParams leaves out addresses that do not parse, which the schema refuses.
func readParams(r *configschema.Router, node configschema.Node) settings {
	interval := node.Config.Provide.DHT.Interval.WithDefault(config.DefaultProvideDHTInterval)
	cfg := settings{
		name:          r.Name,
		announceURLs:  slices.Compact(slices.Sorted(slices.Values(r.Params.Strings("AnnounceURLs")))),
		flushInterval: r.Params.Duration("FlushInterval"),
		contextSize:   r.Params.Int("ContextSize"),
		chunkSize:     r.Params.Int("ChunkSize"),
		// The strategy is then never walked, and the provider forgets keys that
		// the node still holds.
		addOnly:      interval == 0,
		pollPeriod:   defaultPollPeriod,
		relistAfter:  r.Params.Duration("RelistAfter"),
		lostContexts: routers.DefaultLostAdvertisements,
		retry:        defaultRetry,
		syncPatience: defaultSyncPatience,
		isPublic:     isPublicHost,
	}
	// One missed head must not look like an absence.
	cfg.keepAlive = min(cmp.Or(interval, maxKeepAlive), maxKeepAlive, cfg.relistAfter/4)
	cfg.fetchPatience = min(defaultFetchPatience, max(cfg.keepAlive, cfg.syncPatience.First))
	cfg.listenAddr, _ = parseListenAddr(r.Params.String("ListenAddr"))
	for _, text := range r.Params.Strings("PublicAddrs") {
		if addr, err := parsePublicAddr(text); err == nil {
			cfg.publicAddrs = append(cfg.publicAddrs, addr)
		}
	}
	return cfg
}

func check(r *configschema.Router, c *configschema.Checker) {
	cfg, path := readParams(r, c.Node), r.Params.Path
	switch {
	case cfg.contextSize > chain.MaxChunks*cfg.chunkSize:
		c.Error(path("ChunkSize"),
			fmt.Sprintf("an advertisement of %d keys would have more than the %d chunks that IPNI allows", cfg.contextSize, chain.MaxChunks),
			fmt.Sprintf("raise it to %d, or lower ContextSize", (cfg.contextSize+chain.MaxChunks-1)/chain.MaxChunks))
	case r.Params.IsSet("ChunkSize") && cfg.chunkSize > cfg.contextSize:
		c.Warn(path("ChunkSize"), fmt.Sprintf("no chunk gets this large, since an advertisement has at most %d keys", cfg.contextSize), "remove it, or raise ContextSize")
	}

	overHTTP := cfg.listenAddr != nil
	switch {
	case overHTTP && len(r.Params.Strings("PublicAddrs")) == 0 && manet.IsIPUnspecified(cfg.listenAddr):
		c.Error(path("PublicAddrs"), "ListenAddr names no address that indexers could be given", "list one, such as /dns4/node.example/tcp/3104/http")
	case overHTTP && slices.ContainsFunc(cfg.publicAddrs, func(addr multiaddr.Multiaddr) bool { return !isHTTP(addr) }):
		c.Error(path("PublicAddrs"), "with ListenAddr the chain is served over HTTP only", "end each address in /http or /tls/http")
	case r.Params.String("ListenAddr") == "" && slices.ContainsFunc(cfg.publicAddrs, isHTTP):
		c.Error(path("PublicAddrs"), "it has an HTTP address, but without ListenAddr the chain is served over libp2p only", "set ListenAddr")
	}
	if _, used := r.Use(configschema.Provide); used {
		checkNode(r, cfg, c)
	}
}

// checkNode looks at the settings outside the router that decide what it can do.
func checkNode(r *configschema.Router, cfg settings, c *configschema.Checker) {
	provide := c.Node.Config.Provide
	switch {
	case !provide.Enabled.WithDefault(config.DefaultProvideEnabled):
		c.Warn(r.Path(), "it publishes and withdraws nothing while Provide.Enabled is false", "set Provide.Enabled to true")
	case !provide.DHT.SweepEnabled.WithDefault(config.DefaultProvideDHTSweepEnabled):
		c.Error(r.Path(), "the legacy provider cannot publish to indexers, since it does not tell which keys are gone",
			"set Provide.DHT.SweepEnabled to true, or take the router out of the provide method")
	case cfg.addOnly:
		c.Warn(r.Path(), "with Provide.DHT.Interval 0 it lists only keys added from now on, and never withdraws one",
			"set an interval; an unchanged cycle sends indexers no keys")
	}
	if c.Node.PrivateSwarm {
		mend := "use only indexers of your own, and let no one else reach ListenAddr"
		if cfg.listenAddr == nil {
			mend = "use only indexers that have the swarm key; others could not fetch it over libp2p"
		}
		c.Warn(r.Path(), "the node is in a private swarm, and the chain lists every key that it provides", mend)
	}
}

func checkAll(routers []*configschema.Router, c *configschema.Checker) {
	for _, r := range routers[min(1, len(routers)):] {
		c.Error(r.Path(), "a node has one advertisement chain, and "+routers[0].Path()+" publishes it", "list all indexers in that router's AnnounceURLs")
	}
}
