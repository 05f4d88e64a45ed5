// Package strategy says which blocks the node holds, and which of them each
// provide strategy covers. It is the provider's only source of keys, apart from
// those that a user asks for by name.
//
// Kubo's own sources cannot serve. Its key streams log errors and end as if they
// were complete, and its hooks hand over keys that the strategy does not cover.
package strategy

import (
	"strings"

	"github.com/ipfs/kubo/config"

	"herald/provider"
)

// Name returns a strategy as it is written in the config. Strategies that cover
// the same blocks have the same name.
func Name(strategy config.ProvideStrategy) string {
	if strategy&config.ProvideStrategyAll != 0 {
		return "all"
	}
	var parts []string
	switch {
	case strategy&config.ProvideStrategyPinned != 0:
		parts = append(parts, "pinned")
	case strategy&config.ProvideStrategyRoots != 0:
		parts = append(parts, "roots")
	}
	if strategy&config.ProvideStrategyMFS != 0 {
		parts = append(parts, "mfs")
	}
	if strategy&config.ProvideStrategyEntities != 0 {
		parts = append(parts, "entities")
	}
	return strings.Join(parts, "+")
}

// parts holds, for each part of a strategy, the strategies that have it.
type parts struct{ all, pinned, roots, mfs, entities provider.StrategySet }

func partsOf(strategies []config.ProvideStrategy) parts {
	having := func(part config.ProvideStrategy) (set provider.StrategySet) {
		for i, strategy := range strategies {
			if strategy&part != 0 {
				set |= 1 << i
			}
		}
		return set
	}
	return parts{
		all:      having(config.ProvideStrategyAll),
		pinned:   having(config.ProvideStrategyPinned),
		roots:    having(config.ProvideStrategyRoots),
		mfs:      having(config.ProvideStrategyMFS),
		entities: having(config.ProvideStrategyEntities),
	}
}

// pinRoots are the strategies that cover the root of a pin because it is pinned.
func (p parts) pinRoots() provider.StrategySet { return p.pinned | p.roots }
