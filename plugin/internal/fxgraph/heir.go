package fxgraph

import (
	"slices"

	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multihash"

	"herald/plugin/internal/denylist"
	"herald/plugin/internal/strategy"
	"herald/provider"
)

// heir is the provider as it takes over another provider's queue. That was filled
// under Provide.Strategy, so a router with a strategy of its own gets none of it,
// and leaves it to the first walk to find its keys. Denied keys are dropped.
type heir struct {
	*provider.Provider
	denied *denylist.List
	// routers get the queue, unless everyone does.
	routers  []string
	everyone bool
}

// newHeir takes the config after nameStrategies.
func newHeir(p *provider.Provider, cfg provider.Config, queuedUnder config.ProvideStrategy, denied *denylist.List) heir {
	h := heir{Provider: p, denied: denied}
	for _, d := range cfg.Destinations {
		if d.Strategy == strategy.Name(queuedUnder) || d.Strategy == strategy.Name(config.ProvideStrategyAll) {
			h.routers = append(h.routers, d.Name)
		}
	}
	// Without an interval there is no walk, and the others would lose their keys.
	h.everyone = len(h.routers) == len(cfg.Destinations) || cfg.Interval == 0
	return h
}

func (h heir) StartProviding(force bool, keys ...multihash.Multihash) error {
	if h.everyone {
		return h.Provider.StartProviding(force, h.allowed(keys)...)
	}
	return h.ProvideOnce(keys...) // the walk keeps those that are covered
}

func (h heir) ProvideOnce(keys ...multihash.Multihash) error {
	keys = h.allowed(keys)
	if h.everyone {
		return h.Provider.ProvideOnce(keys...)
	}
	for _, router := range h.routers {
		if err := h.ProvideOnceTo(router, keys...); err != nil {
			return err
		}
	}
	return nil
}

func (h heir) allowed(keys []multihash.Multihash) []multihash.Multihash {
	return slices.DeleteFunc(slices.Clone(keys), func(key multihash.Multihash) bool { return h.denied.Key(key) != nil })
}
