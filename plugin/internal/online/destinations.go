package online

import (
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p/core/protocol"

	"herald/provider"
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
