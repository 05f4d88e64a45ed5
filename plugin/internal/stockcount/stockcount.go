// Package stockcount counts the calls of the routers that Kubo builds under its
// own routing types. They stay Kubo's, with its settings.
//
// Kubo has no hook for this, so kubocompat reaches into unexported fields. A
// router of another shape is left uncounted, which the tests here would show.
package stockcount

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	irouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	"github.com/libp2p/go-libp2p-kad-dht/fullrt"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/internal/meter"
	"herald/plugin/internal/kubocompat"
	"herald/routers"
)

// Counts are the figures of one node.
type Counts struct {
	mu sync.Mutex
	// byType has the meters of each router, by type and then by name.
	byType     map[string]map[string]meters
	substitute routing.Routing
}

type meters map[configschema.Method]*meter.Meter

// New returns Counts with no routers.
func New() *Counts { return &Counts{byType: map[string]map[string]meters{"dht": {}, "http": {}}} }

// meter gives routers of one name the same meter. Kubo builds each twice for the
// accelerated client.
func (c *Counts) meter(routerType, name string, method configschema.Method) *meter.Meter {
	c.mu.Lock()
	defer c.mu.Unlock()
	named := c.byType[routerType]
	if named[name] == nil {
		named[name] = meters{}
	}
	if named[name][method] == nil {
		named[name][method] = new(meter.Meter)
	}
	return named[name][method]
}

// Stats lists the DHT and then the delegated routers.
func (c *Counts) Stats() (stats []routers.Stat) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, routerType := range slices.Sorted(maps.Keys(c.byType)) {
		for _, name := range slices.Sorted(maps.Keys(c.byType[routerType])) {
			for _, method := range configschema.Methods() {
				if m := c.byType[routerType][name][method]; m != nil {
					f := m.Read()
					stats = append(stats, routers.Stat{
						Router: name, Type: routerType, Method: method, Calls: f.Calls, Errors: f.Errors,
						TotalTime: f.TotalTime, MaxTime: f.MaxTime, LastError: f.LastError, LastErrorAt: f.LastErrorAt,
					})
				}
			}
		}
	}
	return stats
}

// Of returns the Stats of a router from WrapNode, and none for any other.
func Of(router routing.Routing) []routers.Stat {
	if group, ok := router.(*parallel); ok {
		return group.counts.Stats()
	}
	return nil
}

// SetSubstitute has a router answer in the dual DHT's place. Call it before Wrap.
func (c *Counts) SetSubstitute(router routing.Routing) { c.substitute = router }

// Substitute returns what answers for the dual DHT in a router from WrapNode, or nil.
func Substitute(router routing.Routing) routing.Routing {
	if group, ok := router.(*parallel); ok {
		return group.counts.substitute
	}
	return nil
}

// Wrap returns a router that acts as the given one, which must not be in use
// yet. What is counted already is not counted again.
func (c *Counts) Wrap(router routing.Routing) routing.Routing {
	switch router := router.(type) {
	case *dual.DHT:
		counted := c.wrapDHT(router)
		if c.substitute != nil {
			counted.Routing = c.substitute
		}
		return counted
	case *fullrt.FullRT:
		return acceleratedDHT{c.wrapDHT(router), router}
	case *irouting.Composer:
		c.watchDelegated(router)
	case irouting.ProvideManyRouter:
		return c.WrapNode(router)
	}
	return router
}

// WrapNode is Wrap for the group that Kubo makes of all its routers.
func (c *Counts) WrapNode(router irouting.ProvideManyRouter) irouting.ProvideManyRouter {
	stock, isGroup := router.(routinghelpers.ComposableRouter)
	members, reached := kubocompat.GroupMembers(router)
	if !isGroup || !reached {
		return router
	}
	var counted []*routinghelpers.ParallelRouter
	for _, member := range members {
		same := *member
		same.Router = c.Wrap(member.Router)
		counted = append(counted, &same)
	}
	group := routinghelpers.NewComposableParallel(counted)
	return &parallel{group, group, stock, c}
}

// parallel lists the original members, among which Kubo looks for its DHT by type.
type parallel struct {
	irouting.ProvideManyRouter
	routinghelpers.ReadyAbleRouter
	routinghelpers.ComposableRouter
	counts *Counts
}

// begin returns the function that ends a call. A call that is cancelled is no
// error, and neither is one without an answer.
func begin(ctx context.Context, m *meter.Meter) func(error) {
	began := time.Now()
	return func(err error) {
		switch {
		case errors.Is(err, routing.ErrNotFound) || errors.Is(err, routing.ErrNotSupported):
			m.Done(time.Since(began), nil)
		case err != nil && errors.Is(ctx.Err(), context.Canceled):
			m.Abandoned(time.Since(began))
		default:
			m.Done(time.Since(began), err)
		}
	}
}
