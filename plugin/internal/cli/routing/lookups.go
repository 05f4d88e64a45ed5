package routing

import (
	"github.com/ipfs/kubo/core"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/lookups"
	"herald/plugin/internal/stockcount"
)

// QueryBuiltinDHT gives `dht query` Herald's look-ups, where Kubo would call kad-dht.
func QueryBuiltinDHT(c middleware.Call) error {
	ours := builtinLookups(c.Node)
	if ours == nil {
		return c.Next()
	}
	return c.NextWith(func(view *core.IpfsNode) { view.DHT, view.DHTClient = nil, ours })
}

// builtinLookups is nil unless they are in use. The accelerated client takes their place.
func builtinLookups(n *core.IpfsNode) p2prouting.Routing {
	if n.DHT == nil || n.DHTClient != p2prouting.Routing(n.DHT) {
		return nil
	}
	return stockcount.Substitute(n.Routing)
}

// ReadBeforePublishing keeps a name's sequence number above that of the DHTs.
func ReadBeforePublishing(c middleware.Call) error {
	var dhts []p2prouting.ValueStore
	if tree, custom := fxgraph.Tree(c.Node); custom {
		for _, d := range tree.DHTs(configschema.PutIPNS) {
			if reader, ok := d.Router.(interface{ ReadsBeforePut() bool }); ok && reader.ReadsBeforePut() {
				dhts = append(dhts, d.Router)
			}
		}
	} else if ours := builtinLookups(c.Node); ours != nil {
		dhts = append(dhts, ours)
	}
	if len(dhts) == 0 {
		return c.Next()
	}
	return c.NextWithNames(lookups.ReadingFirst{NameSystem: c.Node.Namesys, Records: c.Node.Repo.Datastore(), DHTs: dhts})
}
