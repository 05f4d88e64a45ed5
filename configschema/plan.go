package configschema

import (
	"slices"
	"time"

	"github.com/ipfs/kubo/config"
)

// Method is a key of Routing.Methods.
type Method string

// The methods, all of which a custom config must assign.
const (
	Provide       Method = "provide"
	FindProviders Method = "find-providers"
	FindPeers     Method = "find-peers"
	GetIPNS       Method = "get-ipns"
	PutIPNS       Method = "put-ipns"
)

// Methods returns every method.
func Methods() []Method { return []Method{Provide, FindProviders, FindPeers, GetIPNS, PutIPNS} }

// Plan is a Routing section without errors. It must not be changed.
type Plan struct {
	// Type is the routing type in force, in lower case. Unless it is "custom",
	// Routers and Methods are empty.
	Type string
	// Routers are those that a method reaches, each after all of its children.
	Routers []*Router
	Methods map[Method]*Router
	Node    Node
}

// Custom tells whether the node routes by Routers and Methods.
func (p *Plan) Custom() bool { return p.Type == "custom" }

// Node is the rest of the node's configuration.
type Node struct {
	// Config is never nil, and lacks Routing.Routers, Routing.Methods and the
	// private key. It is empty but for Routing if only that section was given.
	Config *config.Config
	// PrivateSwarm tells that the repo has a swarm key.
	PrivateSwarm bool
}

// Router is one entry of Routing.Routers.
type Router struct {
	Name string
	// Type is the Name of its Type, whatever letter case the config has.
	Type   string
	Params Params
	// Children come from its fields of kind Children and RouterName, in order.
	Children []Child
	// Uses has an entry for each method that reaches the router and that it serves.
	Uses []Use

	path    string
	spec    *Type
	serves  []Method
	invalid bool // one of its values was refused
}

// Path is the router's place in the config, such as "Routing.Routers.wan".
func (r *Router) Path() string { return r.path }

// Serves tells whether the router can serve a method. A group should skip the
// children that cannot.
func (r *Router) Serves(method Method) bool { return slices.Contains(r.serves, method) }

// Use tells how a method reaches the router, if it does.
func (r *Router) Use(method Method) (Use, bool) {
	i := slices.IndexFunc(r.Uses, func(use Use) bool { return use.Method == method })
	if i < 0 {
		return Use{}, false
	}
	return r.Uses[i], true
}

// Child is a router as its parent calls it.
type Child struct {
	Router *Router
	// Timeout and ExecuteAfter are 0 when unset.
	Timeout, ExecuteAfter time.Duration
	IgnoreErrors          bool
	// Path is the entry's place, such as "Routing.Routers.g.Parameters.Routers[1]".
	Path string
}

// Use sums up all the ways in which one method reaches a router.
type Use struct {
	Method Method
	// Timeout is the shortest on any way down, the router's own included, or 0
	// if there is none. TimeoutPath is where it is set.
	Timeout     time.Duration
	TimeoutPath string
	// Mandatory tells that on some way down no entry has IgnoreErrors.
	Mandatory bool
}
