package online

import (
	"slices"

	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p/core/protocol"

	"herald/provider"
	"herald/routers"
)

// The destinations of the built-in routing types.
const (
	WAN = "wan"
	LAN = "lan"
)

// The protocols of the built-in DHTs.
const (
	WANProtocol protocol.ID = amino.ProtocolID
	LANProtocol protocol.ID = "/ipfs/lan/kad/1.0.0"
)

// Destinations are where Herald announces, the one that `provide stat` shows by
// default first. With none, Herald's provider does not run.
type Destinations []provider.Destination

// DHT is the name of both built-in DHTs together, which routing counts as one router.
const DHT = "dht"

// TreeDHT returns the router that WAN, LAN or DHT stands for among some DHTs of a
// tree: the first public one, the first of a LAN, or the one of these that exists.
// Any other name, and one that a router of the tree has, stands for itself.
func TreeDHT(tree *routers.Tree, dhts []routers.DHT, name string) string {
	if slices.ContainsFunc(tree.Stats(), func(s routers.Stat) bool { return s.Router == name }) {
		return name
	}
	for _, public := range map[string][]bool{WAN: {true}, LAN: {false}, DHT: {true, false}}[name] {
		if i := slices.IndexFunc(dhts, func(d routers.DHT) bool { return d.Public == public }); i >= 0 {
			return dhts[i].Name
		}
	}
	return name
}
