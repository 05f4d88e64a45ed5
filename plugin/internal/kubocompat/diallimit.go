package kubocompat

import (
	"os"
	"strconv"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node/libp2p/fd"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"herald/provider/kad"
)

// maxOwnDials is what 100 dials a second need if all servers are silent.
const maxOwnDials = 320

// WidenDialLimit adds Herald's connections to the TCP dials that libp2p makes at a
// time, unless the operator has set that limit. Dials to dead servers would otherwise
// take every place, and hold up look-ups and Bitswap. Call it before the host is built.
func WidenDialLimit(connections int, resources config.ResourceMgr) error {
	// Kubo gives connections that are being set up a quarter of the descriptors, and
	// refuses any more. Half of those stay free for inbound ones.
	descriptors := resources.MaxFileDescriptors.WithDefault(int64(fd.GetNumFDs()) / 2)
	limit := min(int64(swarm.ConcurrentFdDials+min(connections, maxOwnDials)), descriptors/8)
	if limit <= swarm.ConcurrentFdDials || os.Getenv(kad.DialLimitVariable) != "" {
		return nil
	}
	return os.Setenv(kad.DialLimitVariable, strconv.FormatInt(limit, 10))
}
