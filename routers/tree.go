package routers

import (
	"context"

	"herald/configschema"
	"herald/routers/internal/tree"
)

// Tree is a node's routing: a Router that sends each call to the router of its
// method. Its Destinations are the provider's, and its Stats and Counters say
// what each router has done.
type Tree struct{ *tree.Tree }

var _ Router = (*Tree)(nil)

// Store is a router at which put-ipns or get-ipns ends.
type Store = tree.Store

// DHTs returns the DHTs that any of the methods reaches; with none given, all.
func (t *Tree) DHTs(methods ...configschema.Method) (dhts []DHT) {
	tree.Each(t.Tree, methods, func(name string, router tree.Router) {
		if own, isDHT := router.(DHTRouter); isDHT {
			d := own.DHT()
			d.Name, d.Router = name, router
			dhts = append(dhts, d)
		}
	})
	return dhts
}

// WithoutSweptDHTs returns a context in which each DHT that has a Sweep abstains
// from PutValue. It is for a caller that sends them the record in a batch.
//
// Deprecated: Tree.Stores reaches each router by itself.
func WithoutSweptDHTs(ctx context.Context) context.Context { return tree.WithoutSweptDHTs(ctx) }
