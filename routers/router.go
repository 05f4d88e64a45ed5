// Package routers is what a program needs to add a type of router, and to build
// a node's routing from a configschema.Plan.
//
// A Type pairs the description of a router's parameters with its constructor. A
// Registry of types builds a Tree, which is a routing.Routing and names the
// provider's destinations. The tree wraps every router: it counts calls, drops
// repeated providers and those beyond the count, validates records, and puts the
// router's name in its errors. Package routertest checks the rest of a router's
// duties.
package routers

import (
	"context"
	"io"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/provider"
	"herald/provider/kad"
	"herald/routers/internal/finder"
)

// Router is one entry of Routing.Routers at work. Its methods are called
// concurrently, and only those that its schema serves. They return when their
// context ends. Having no answer is routing.ErrNotFound, or a channel closed
// with nothing on it; routing.ErrNotSupported abstains. Neither is a failure.
//
// The tree calls Bootstrap and Close on each router, so a router passes neither
// on to its children.
type Router interface {
	routing.Routing
	io.Closer
}

// ReportFailure says why FindProvidersAsync or SearchValue is about to close its
// channel early. The context is the one that the method was given.
func ReportFailure(ctx context.Context, err error) { finder.Report(ctx, err) }

// WatchFailures returns a context for look-ups in a Tree, and a function that
// tells which mandatory routers failed in them. A look-up that has something to
// return returns it without an error, and a channel carries none.
func WatchFailures(ctx context.Context) (context.Context, func() error) { return finder.Watch(ctx) }

// WatchWarnings is WatchFailures for the mandatory routers that failed in a call
// which succeeded all the same, because a router beside the Tree did the work.
func WatchWarnings(ctx context.Context) (context.Context, func() error) {
	return finder.WatchWarnings(ctx)
}

// Type is a value of Routing.Routers.NAME.Type.
type Type struct {
	Schema configschema.Type
	// Build starts a router, without waiting for the network. The context bounds
	// only the call. On error it leaves nothing running.
	Build func(ctx context.Context, env Env, spec Spec) (Router, error)
}

// Spec is one router's validated configuration.
type Spec struct {
	*configschema.Router
	// Built holds the running router of each of Children.
	Built []routing.Routing
}

// Announcer is a Router that deals with the sweeping provider itself. Any other
// router without children gets its keys through ProvideMany, if it has that
// method, or else Provide.
type Announcer interface {
	// Destinations is called once, if Env.Sweep is set and the provide method
	// reaches the router. The provider is closed before the router.
	Destinations(name string, mandatory func() bool) []provider.Destination
}

// Counter is a Router with figures of its own, such as the size of a table.
type Counter interface {
	// Counters must not block.
	Counters() map[string]int64
}

// DHTRouter is a Router that is a Kademlia DHT.
type DHTRouter interface {
	DHT() DHT
}

// DHT is what lies under a DHTRouter.
type DHT struct {
	// Name and Router are filled in by the tree. `ipfs dht query` uses the
	// router's GetClosestPeers, if it has that method.
	Name   string
	Router Router
	// Protocol is the effective protocol ID.
	Protocol protocol.ID
	// Public tells a WAN DHT from a LAN DHT.
	Public   bool
	Standard *dht.IpfsDHT
	// Sweep is nil unless the router has called Sweep.OpenDHT.
	Sweep *kad.DHT
}
