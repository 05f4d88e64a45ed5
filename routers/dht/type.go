package dht

import (
	"context"
	"errors"

	"herald/configschema"
	"herald/provider"
	"herald/provider/kad"
	"herald/routers"
)

const typeName = "dht"

// Type returns the router type.
func Type() routers.Type {
	return routers.Type{
		Schema: configschema.Type{
			Name:     typeName,
			Doc:      "A Kademlia DHT: Amino, the local network's, or one of your own.",
			Fields:   fields(),
			Serves:   serves,
			Check:    check,
			CheckAll: checkAll,
		},
		Build: build,
	}
}

func build(ctx context.Context, env routers.Env, spec routers.Spec) (routers.Router, error) {
	r, err := open(spec.Name, readSettings(spec.Params), env)
	if err != nil {
		return nil, err
	}
	if err := r.openMap(ctx); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	_, provides := spec.Use(configschema.Provide)
	_, publishes := spec.Use(configschema.PutIPNS)
	if env.Sweep != nil && (provides || publishes) {
		r.sweep = r.mapped
	}
	if r.replicationInterval > 0 {
		r.spawn(r.keepReplicating)
	}
	return r, nil
}

// Destinations implements routers.Announcer.
func (r *router) Destinations(name string, mandatory func() bool) []provider.Destination {
	return r.sweep.Destinations(name, mandatory)
}

// DHT implements routers.DHTRouter.
func (r *router) DHT() routers.DHT {
	return routers.DHT{Protocol: r.protocol, Public: r.public, Standard: r.kad, Sweep: r.sweep}
}

// Mapped returns the DHT's peer map, which it has whether or not the provider sweeps it.
func (r *router) Mapped() *kad.DHT { return r.mapped }
