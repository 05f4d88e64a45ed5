package dht

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
)

// listen returns a function that tells why a look-up begun now and ending with
// nothing is a failure: no server has replied since. kad-dht's walk does not say
// who answered it, so a reply to any request counts.
func (r *router) listen() (silence func() error) {
	before, known := r.replies.Load(), r.kad.RoutingTable().Size()+r.atlas.size()
	return func() error {
		switch {
		case r.replies.Load() != before || r.isOnlyServer():
			return nil
		case known == 0:
			return r.errNoServers()
		}
		return fmt.Errorf("no server of %s answered", r.protocol)
	}
}

// isOnlyServer tells whether the node's own records are all that the DHT has: it
// serves, and neither knows another server nor was told of one to join.
func (r *router) isOnlyServer() bool {
	isOther := func(info peer.AddrInfo) bool { return info.ID != r.env.Host.ID() }
	return r.mayServe() && slices.Contains(r.env.Host.Mux().Protocols(), r.protocol) &&
		r.kad.RoutingTable().Size() == 0 &&
		!slices.ContainsFunc(slices.Concat(r.bootstrap, r.members, r.inheritedBootstrap()), isOther)
}
