package routers

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/routers/internal/tree"
)

// Registry is a set of router types. The zero value is empty; package builtin
// has Herald's own.
type Registry struct{ types []Type }

// Add refuses a type that is incomplete or whose name is taken.
func (r *Registry) Add(types ...Type) error {
	for _, t := range types {
		if t.Schema.Name == "" || t.Build == nil {
			return fmt.Errorf("router type %q needs a name and a Build function", t.Schema.Name)
		}
		if _, taken := r.find(t.Schema.Name); taken {
			return fmt.Errorf("there is already a router type %q", t.Schema.Name)
		}
		r.types = append(r.types, t)
	}
	return nil
}

// Schemas returns the types as configschema takes them.
func (r *Registry) Schemas() []configschema.Type {
	schemas := make([]configschema.Type, len(r.types))
	for i, t := range r.types {
		schemas[i] = t.Schema
	}
	return schemas
}

func (r *Registry) find(name string) (Type, bool) {
	i := slices.IndexFunc(r.types, func(t Type) bool { return strings.EqualFold(t.Schema.Name, name) })
	if i < 0 {
		return Type{}, false
	}
	return r.types[i], true
}

// Build starts each router of a custom plan once, children first. If one fails,
// those already started are closed.
func (r *Registry) Build(ctx context.Context, plan *configschema.Plan, env Env) (*Tree, error) {
	if !plan.Custom() {
		return nil, fmt.Errorf("the routing type is %q, not \"custom\"", plan.Type)
	}
	env.Node, env.Plan = plan.Node, plan
	built, err := tree.Build(plan, tree.Config{
		Validator: env.Validator, Sweep: env.Sweep != nil, Addrs: env.AnnounceAddrs, Swept: swept,
		Start: func(config *configschema.Router, children []routing.Routing) (tree.Router, error) {
			t, known := r.find(config.Type)
			if !known {
				return nil, fmt.Errorf("unknown type %q", config.Type)
			}
			return t.Build(ctx, env, Spec{Router: config, Built: children})
		},
	})
	if err != nil {
		return nil, err
	}
	return &Tree{built}, nil
}

func swept(router tree.Router) bool {
	d, isDHT := router.(DHTRouter)
	return isDHT && d.DHT().Sweep != nil
}
