package kubocompat

import (
	"os"
	"strconv"

	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"herald/provider/kad"
)

// maxOwnDials is what 100 dials a second need if all servers are silent. It is well
// within the descriptors that Kubo allows for connections that are being set up.
const maxOwnDials = 320

// WidenDialLimit adds Herald's connections to the TCP dials that libp2p makes at a
// time, unless the operator has set that limit. Dials to dead servers would otherwise
// take every place, and hold up look-ups and Bitswap. Call it before the host is built.
func WidenDialLimit(connections int) error {
	if os.Getenv(kad.DialLimitVariable) != "" {
		return nil
	}
	return os.Setenv(kad.DialLimitVariable, strconv.Itoa(swarm.ConcurrentFdDials+min(connections, maxOwnDials)))
}
