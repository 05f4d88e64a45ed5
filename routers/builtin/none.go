package builtin

import (
	"context"

	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"

	"herald/configschema"
	"herald/routers"
)

func none() routers.Type {
	return routers.Type{
		Schema: configschema.Type{Name: "none", Doc: "Switches a method off."},
		Build: func(context.Context, routers.Env, routers.Spec) (routers.Router, error) {
			return noRouter{}, nil
		},
	}
}

// noRouter finds nothing and abstains from writes.
type noRouter struct{ routinghelpers.Null }

// SwitchedOff tells the tree that the router is no destination.
func (noRouter) SwitchedOff() {}
