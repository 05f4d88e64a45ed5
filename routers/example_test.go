package routers_test

import (
	"context"
	"fmt"
	"log"

	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"herald/configschema"
	"herald/routers"
	"herald/routers/builtin"
)

// relayed finds every peer behind one relay. Null stands in for the methods
// that it does not serve, and for Bootstrap and Close.
type relayed struct {
	routinghelpers.Null
	circuit multiaddr.Multiaddr
}

func (r relayed) FindPeer(_ context.Context, id peer.ID) (peer.AddrInfo, error) {
	return peer.AddrInfo{ID: id, Addrs: []multiaddr.Multiaddr{r.circuit}}, nil
}

var relayedType = routers.Type{
	Schema: configschema.Type{
		Name:   "relayed",
		Doc:    "Finds every peer behind one relay.",
		Fields: []configschema.Field{{Name: "Relay", Kind: configschema.String, Required: true, Doc: "The relay's multiaddr."}},
		Serves: func(*configschema.Router) []configschema.Method { return []configschema.Method{configschema.FindPeers} },
		Check: func(r *configschema.Router, c *configschema.Checker) {
			if _, err := multiaddr.NewMultiaddr(r.Params.String("Relay")); err != nil {
				c.Error(r.Params.Path("Relay"), "not a multiaddr", "write it as /dns4/HOST/tcp/PORT")
			}
		},
	},
	Build: func(_ context.Context, _ routers.Env, spec routers.Spec) (routers.Router, error) {
		circuit, err := multiaddr.NewMultiaddr(spec.Params.String("Relay") + "/p2p-circuit")
		return relayed{circuit: circuit}, err
	},
}

// A type with its own parameter and check. In a Kubo binary, plugin.RouterTypes
// does the adding.
func ExampleRegistry_Add() {
	registry := builtin.Registry()
	if err := registry.Add(relayedType); err != nil {
		log.Fatal(err)
	}
	const section = `{
	  "Type": "custom",
	  "Routers": {"hub": {"Type": "relayed", "Parameters": {"Relay": %q}}, "off": {"Type": "none"}},
	  "Methods": {
	    "find-peers": {"RouterName": "hub"}, "find-providers": {"RouterName": "off"},
	    "provide": {"RouterName": "off"}, "get-ipns": {"RouterName": "off"}, "put-ipns": {"RouterName": "off"}
	  }
	}`
	options := configschema.Options{Types: registry.Schemas()}

	_, problems := configschema.Load(fmt.Appendf(nil, section, "relay.example"), options)
	fmt.Println(problems[0].Path+":", problems[0].Cause)

	plan, _ := configschema.Load(fmt.Appendf(nil, section, "/dns4/relay.example/tcp/4001"), options)
	tree, err := registry.Build(context.Background(), plan, routers.Env{})
	if err != nil {
		log.Fatal(err)
	}
	defer tree.Close()
	info, err := tree.FindPeer(context.Background(), "anyone")
	fmt.Println(info.Addrs, err)

	// Output:
	// Routing.Routers.hub.Parameters.Relay: not a multiaddr
	// [/dns4/relay.example/tcp/4001/p2p-circuit] <nil>
}
