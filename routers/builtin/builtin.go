// Package builtin holds the router types that come with Herald.
package builtin

import (
	"herald/routers"
	"herald/routers/dht"
	"herald/routers/ipni"
)

// Registry returns a new registry of the built-in types.
func Registry() *routers.Registry {
	registry := new(routers.Registry)
	if err := registry.Add(
		dht.Type(),
		httpType(),
		ipni.Type(),
		parallel(),
		sequential(),
		fallback(),
		cached(),
		static(),
		none(),
	); err != nil {
		panic(err) // the list is constant, so any test finds this
	}
	return registry
}
