package builtin

import (
	"context"
	"errors"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multiaddr"

	"herald/configschema"
	"herald/routers"
	"herald/routers/internal/finder"
)

func static() routers.Type {
	id := configschema.Field{Name: "ID", Kind: configschema.String, Required: true, Validate: parses(peer.Decode, "a peer ID"), Doc: "The peer ID."}
	addrs := configschema.Field{
		Name: "Addrs", Kind: configschema.List, Doc: "The peer's multiaddrs.",
		Item: &configschema.Field{Kind: configschema.String, Required: true, Validate: parses(multiaddr.NewMultiaddr, "a multiaddr")},
	}
	cids := configschema.Field{
		Name: "CIDs", Kind: configschema.List, Doc: "What the peer provides. Without this key, everything.",
		Item: &configschema.Field{Kind: configschema.String, Required: true, Validate: parses(cid.Decode, "a CID")},
	}
	requiredAddrs := addrs
	requiredAddrs.Required = true
	listOf := func(name, doc string, fields ...configschema.Field) configschema.Field {
		return configschema.Field{Name: name, Kind: configschema.List, Doc: doc, Item: &configschema.Field{Kind: configschema.Object, Fields: fields}}
	}
	return routers.Type{
		Schema: configschema.Type{
			Name: "static",
			Doc:  "Answers with fixed providers and peer addresses.",
			Fields: []configschema.Field{
				listOf("Providers", "The answers to find-providers.", id, addrs, cids),
				listOf("Peers", "The answers to find-peers, beside the providers that have addresses.", id, requiredAddrs),
			},
			Serves: func(*configschema.Router) []configschema.Method {
				return []configschema.Method{configschema.FindProviders, configschema.FindPeers}
			},
			Check: checkStatic,
		},
		Build: buildStatic,
	}
}

func parses[T any](parse func(string) (T, error), what string) func(string) error {
	return func(text string) error {
		if _, err := parse(text); err != nil {
			return errors.New("is not " + what)
		}
		return nil
	}
}

func staticEntries(params configschema.Params) []configschema.Params {
	return slices.Concat(params.Objects("Providers"), params.Objects("Peers"))
}

func checkStatic(r *configschema.Router, c *configschema.Checker) {
	entries := staticEntries(r.Params)
	if len(entries) == 0 {
		c.Error(r.Params.Path("Providers"), "a static router needs Providers or Peers", `list some, or use the type "none"`)
	}
	for _, entry := range entries {
		id, err := peer.Decode(entry.String("ID"))
		for _, text := range entry.Strings("Addrs") {
			addr, _ := multiaddr.NewMultiaddr(text) // a bad one has been reported
			if transport, named := peer.SplitAddr(addr); err == nil && named != "" && (named != id || len(transport) == 0) {
				c.Error(entry.Path("Addrs"), text+" is not an address of "+id.String(), "give a transport address, without /p2p")
			}
		}
	}
}

type staticRouter struct {
	finder.Routing
	addrs map[peer.ID][]multiaddr.Multiaddr
	// byHash has the providers that list their CIDs, and ofAll the others.
	byHash map[string][]peer.ID
	ofAll  []peer.ID
}

func buildStatic(_ context.Context, _ routers.Env, spec routers.Spec) (routers.Router, error) {
	r := &staticRouter{addrs: map[peer.ID][]multiaddr.Multiaddr{}, byHash: map[string][]peer.ID{}}
	r.Routing = finder.Over(r)
	providers := len(spec.Params.Objects("Providers"))
	for i, entry := range staticEntries(spec.Params) {
		id, err := peer.Decode(entry.String("ID"))
		if err == nil {
			err = r.addAddrs(id, entry.Strings("Addrs"))
		}
		if err == nil && i < providers {
			err = r.addProvider(id, entry)
		}
		if err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (r *staticRouter) addAddrs(id peer.ID, texts []string) error {
	for _, text := range texts {
		addr, err := multiaddr.NewMultiaddr(text)
		if err != nil {
			return err
		}
		if addr, _ = peer.SplitAddr(addr); !multiaddr.Contains(r.addrs[id], addr) {
			r.addrs[id] = append(r.addrs[id], addr)
		}
	}
	return nil
}

func (r *staticRouter) addProvider(id peer.ID, entry configschema.Params) error {
	if !entry.IsSet("CIDs") {
		r.ofAll = append(r.ofAll, id)
	}
	for _, text := range entry.Strings("CIDs") {
		key, err := cid.Decode(text)
		if err != nil {
			return err
		}
		r.byHash[string(key.Hash())] = append(r.byHash[string(key.Hash())], id)
	}
	return nil
}

func (r *staticRouter) info(id peer.ID) peer.AddrInfo {
	return peer.AddrInfo{ID: id, Addrs: slices.Clone(r.addrs[id])}
}

// Providers leaves the count and repeats to the tree.
func (r *staticRouter) Providers(_ context.Context, key cid.Cid, _ int, found func(peer.AddrInfo)) error {
	for _, id := range slices.Concat(r.byHash[string(key.Hash())], r.ofAll) {
		found(r.info(id))
	}
	return nil
}

func (r *staticRouter) Peer(_ context.Context, id peer.ID, found func(peer.AddrInfo)) error {
	if len(r.addrs[id]) > 0 {
		found(r.info(id))
	}
	return nil
}

func (*staticRouter) Values(context.Context, finder.Query, func([]byte)) error {
	return routing.ErrNotSupported
}

func (*staticRouter) PutValue(context.Context, string, []byte, ...routing.Option) error {
	return routing.ErrNotSupported
}

func (*staticRouter) Provide(context.Context, cid.Cid, bool) error { return routing.ErrNotSupported }
func (*staticRouter) Close() error                                 { return nil }
