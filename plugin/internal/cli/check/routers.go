package check

import (
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/ipfs/boxo/routing/http/client"
	"github.com/ipfs/boxo/routing/http/contentrouter"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"herald/configschema"
	"herald/plugin/internal/check"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/online"
	"herald/plugin/internal/stockcount"
	"herald/plugin/internal/stranger"
	"herald/routers"
)

// routersOf returns where the node announces, and where its names are kept.
func routersOf(n *core.IpfsNode, cfg *config.Config) (destinations, names []check.Router, err error) {
	if tree, custom := fxgraph.Tree(n); custom {
		if names = leavesOf(n, tree, configschema.PutIPNS, configschema.GetIPNS); len(names) == 0 {
			names = leavesOf(n, tree, configschema.GetIPNS, configschema.GetIPNS)
		}
		return leavesOf(n, tree, configschema.Provide, configschema.FindProviders), names, nil
	}
	if n.DHT != nil {
		if destinations, err = dualOf(n, cfg); err != nil {
			return nil, nil, err
		}
		// A record on the LAN is no substitute for one that the world can find.
		names = slices.DeleteFunc(slices.Clone(destinations), func(r check.Router) bool { return !r.Mandatory })
	}
	return destinations, append(names, publishersOf(n, cfg)...), nil
}

// leavesOf returns the routers that one method reaches, to be asked with another.
func leavesOf(n *core.IpfsNode, tree *routers.Tree, reached, asked configschema.Method) (all []check.Router) {
	for _, leaf := range tree.Leaves(reached) {
		router := check.Router{Name: leaf.Config.Name, Mandatory: leaf.Mandatory}
		if own, isDHT := leaf.Router.(routers.DHTRouter); isDHT {
			d := own.DHT()
			router.DHT = networkOf(n, d.Standard, d.Protocol, d.Public, leaf.Mandatory || reached != configschema.Provide)
			if filter, ok := leaf.Router.(interface{ MayFollow(peer.AddrInfo) bool }); ok {
				router.DHT.Follows = filter.MayFollow
			}
		} else if leaf.Config.Serves(asked) {
			router.Client = leaf.Router
		}
		all = append(all, router)
	}
	return all
}

func dualOf(n *core.IpfsNode, cfg *config.Config) ([]check.Router, error) {
	node, err := online.New(online.Parts{Config: cfg, Repo: n.Repo, Host: n.PeerHost, Dual: n.DHT, Fingerprint: n.PNetFingerprint})
	if err != nil {
		return nil, err
	}
	wan := node.WANIsMandatory()
	return []check.Router{
		{Name: online.WAN, Mandatory: wan, DHT: networkOf(n, n.DHT.WAN, online.WANProtocol, true, wan)},
		{Name: online.LAN, Mandatory: !wan, DHT: networkOf(n, n.DHT.LAN, online.LANProtocol, false, !wan)},
	}, nil
}

func networkOf(n *core.IpfsNode, own *dht.IpfsDHT, id protocol.ID, public, needed bool) *stranger.Network {
	// TEST_DHT_STUB is Kubo's switch that lets a public DHT run on loopback.
	network := &stranger.Network{Protocol: id, Public: public && os.Getenv("TEST_DHT_STUB") == "", Validator: n.RecordValidator}
	for _, server := range own.RoutingTable().ListPeers() {
		network.Servers = append(network.Servers, n.Peerstore.PeerInfo(server))
	}
	// The only server of a local network is where its clients ask.
	isHub := len(network.Servers) == 0 && len(n.PeerHost.Network().Peers()) > 0 && slices.Contains(n.PeerHost.Mux().Protocols(), id)
	if listening, err := n.PeerHost.Network().InterfaceListenAddresses(); err == nil && isHub && needed && !public {
		network.Servers = []peer.AddrInfo{{ID: n.Identity, Addrs: listening}}
	}
	return network
}

// publishersOf returns the HTTP routers to which the built-in routing types send names.
// The config alone does not tell: a swarm key or `daemon --routing` switches them off.
func publishersOf(n *core.IpfsNode, cfg *config.Config) (all []check.Router) {
	inUse := map[string]bool{}
	for _, stat := range stockcount.Of(n.Routing) {
		if stat.Type == "http" && stat.Method == configschema.PutIPNS {
			inUse[stat.Router] = true
		}
	}
	for _, endpoint := range cfg.DelegatedPublishersWithAutoConf() {
		base, _, _ := strings.Cut(endpoint, "/routing/v1")
		parsed, err := url.Parse(base)
		if err != nil || !inUse[parsed.Host] {
			continue
		}
		if c, err := client.New(base); err == nil {
			all = append(all, check.Router{Name: parsed.Host, Client: contentrouter.NewContentRoutingClient(c)})
		}
	}
	return all
}
