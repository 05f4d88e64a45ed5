package routers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"herald/configschema"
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
	tree := newTree(env.Validator)
	built := map[*configschema.Router]*node{}
	for _, config := range plan.Routers {
		n := newNode(config, env.Validator)
		spec := Spec{Router: config}
		for _, child := range config.Children {
			n.children = append(n.children, built[child.Router])
			spec.Built = append(spec.Built, built[child.Router])
		}
		var err error
		if t, known := r.find(config.Type); known {
			n.router, err = t.Build(ctx, env, spec)
		} else {
			err = fmt.Errorf("unknown type %q", config.Type)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("%s: %w", config.Path(), err), tree.Close())
		}
		built[config] = n
		tree.nodes = append(tree.nodes, n)
	}
	for method, config := range plan.Methods {
		tree.methods[method] = built[config]
	}
	tree.findLeaves(env.Sweep != nil)
	return tree, nil
}
