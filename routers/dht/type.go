package dht

import (
	"context"
	"errors"

	"github.com/multiformats/go-multiaddr"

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
	_, provides := spec.Use(configschema.Provide)
	_, publishes := spec.Use(configschema.PutIPNS)
	if env.Sweep != nil && (provides || publishes) {
		if r.sweep, err = env.Sweep.OpenDHT(ctx, r.sweepConfig()); err != nil {
			return nil, errors.Join(err, r.Close())
		}
	}
	return r, nil
}

// sweepConfig binds the provider, which finds servers by itself, to the DHT's filters.
func (r *router) sweepConfig() kad.Config {
	cfg := kad.ConfigFor(r.kad, r.protocol)
	cfg.RecordLifetime = r.onOthers(r.provideValidity)
	cfg.QueryFilter = r.mayFollow
	cfg.MaxPeersPerIPGroup = r.maxPerGroup
	cfg.AddrFilter = func(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr {
		return multiaddr.FilterAddrs(r.keepAddrs(addrs), r.queryFilter.MayDial)
	}
	return cfg
}

// Destinations implements routers.Announcer.
func (r *router) Destinations(name string, mandatory func() bool) []provider.Destination {
	return r.sweep.Destinations(name, mandatory)
}

// DHT implements routers.DHTRouter.
func (r *router) DHT() routers.DHT {
	return routers.DHT{Protocol: r.protocol, Public: r.public, Standard: r.kad, Sweep: r.sweep}
}
