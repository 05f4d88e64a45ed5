package routingconfig

import (
	"os"
	"slices"
	"strings"

	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"herald/migrations"
)

// Builtin works out what the daemon would under a config's built-in routing
// type. It reads AutoConf's cache, never the network.
func Builtin(text []byte, root string) (migrations.BuiltinRouting, error) {
	doc, err := parse(text)
	if err != nil {
		return migrations.BuiltinRouting{}, err
	}
	cfg, err := decode(doc)
	if err != nil {
		return migrations.BuiltinRouting{}, err
	}
	cfg.Routing.Type = config.NewOptionalString(strings.ToLower(cfg.Routing.Type.WithDefault(config.DefaultRoutingType)))
	builtin := migrations.BuiltinRouting{
		Readers:      cfg.DelegatedRoutersWithAutoConf(),
		Publishers:   cfg.DelegatedPublishersWithAutoConf(),
		PrivateSwarm: IsPrivate(root),
		LANOnly:      !slices.ContainsFunc(cfg.BootstrapWithAutoConf(), leadsToPublicDHT),
	}
	if list := os.Getenv(config.EnvHTTPRouters); list != "" {
		builtin.Readers = strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' })
	}
	return builtin, nil
}

func leadsToPublicDHT(bootstrapPeer string) bool {
	addr, err := multiaddr.NewMultiaddr(bootstrapPeer)
	// Under Kubo's TEST_DHT_STUB, the WAN DHT takes any address.
	return err == nil && (manet.IsPublicAddr(addr) || os.Getenv("TEST_DHT_STUB") != "")
}
