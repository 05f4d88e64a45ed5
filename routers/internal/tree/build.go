package tree

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multiaddr"

	"herald/configschema"
)

// Router is routers.Router.
type Router interface {
	routing.Routing
	io.Closer
}

// Config is what a Tree needs besides its plan.
type Config struct {
	Validator record.Validator
	// Start starts one router, whose children are running.
	Start func(config *configschema.Router, children []routing.Routing) (Router, error)
	// Sweep tells that the sweeping provider runs, and so needs destinations.
	Sweep bool
	// Swept tells whether a router is a DHT that the provider sweeps.
	Swept func(Router) bool
	// Addrs returns the addresses that announcements carry. It may be nil.
	Addrs func() []multiaddr.Multiaddr
}

// Build starts each router once, children first. If one fails, those already
// started are closed.
func Build(plan *configschema.Plan, config Config) (*Tree, error) {
	t := &Tree{validator: config.Validator, methods: map[configschema.Method]*node{}}
	t.close = sync.OnceValue(t.closeAll)
	built := map[*configschema.Router]*node{}
	for _, entry := range plan.Routers {
		n := newNode(entry, config.Validator)
		var children []routing.Routing
		for _, child := range entry.Children {
			n.children = append(n.children, built[child.Router])
			children = append(children, built[child.Router])
			built[child.Router].parents++
		}
		var err error
		if n.router, err = config.Start(entry, children); err != nil {
			return nil, errors.Join(fmt.Errorf("%s: %w", entry.Path(), err), t.Close())
		}
		n.swept = func() bool { return config.Swept(n.router) }
		built[entry] = n
		t.nodes = append(t.nodes, n)
	}
	for method, entry := range plan.Methods {
		t.methods[method] = built[entry]
	}
	t.findLeaves(config)
	return t, nil
}

func (t *Tree) closeAll() (err error) {
	for _, n := range slices.Backward(t.nodes) {
		if failure := n.router.Close(); failure != nil {
			err = errors.Join(err, fmt.Errorf("closing router %q: %w", n.config.Name, failure))
		}
	}
	return err
}

// Each visits the routers that any of the methods reaches; with none given, all.
func Each(t *Tree, methods []configschema.Method, visit func(name string, router Router)) {
	for _, n := range t.nodes {
		reaches := func(method configschema.Method) bool { return n.meters[method] != nil }
		if len(methods) == 0 || slices.ContainsFunc(methods, reaches) {
			visit(n.config.Name, n.router)
		}
	}
}
