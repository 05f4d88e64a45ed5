// Package routing has the commands that show and check routers, and makes Kubo's
// own work under Routing.Type=custom.
package routing

import (
	"errors"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"

	"herald/configschema"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/kubocompat"
	"herald/routers"
)

// FailWithRouters lets a look-up print what it found, and then fail if a
// mandatory router did.
func FailWithRouters(c middleware.Call, _ *routers.Tree) error {
	req := *c.Req
	var failure func() error
	req.Context, failure = routers.WatchFailures(req.Context)
	c.Req, c.Res = &req, openEmitter{c.Res, failure}
	if err := c.Next(); err != nil {
		return err
	}
	return failure()
}

// openEmitter keeps a reply open after its only value, if an error is to follow.
type openEmitter struct {
	cmds.ResponseEmitter
	failure func() error
}

func (e openEmitter) Emit(value any) error {
	if single, last := value.(cmds.Single); last && e.failure() != nil {
		value = single.Value
	}
	return e.ResponseEmitter.Emit(value)
}

// RootsThroughTree makes the legacy provider's roots follow the provide method,
// where Kubo would send them to one DHT.
func RootsThroughTree(c middleware.Call, tree *routers.Tree) error {
	if _, sweeping := fxgraph.Running(c.Node); sweeping {
		return c.Next()
	}
	return c.NextWith(func(view *core.IpfsNode) {
		if view.DHTClient = tree; len(tree.Announcers()) == 0 {
			view.DHTClient = routinghelpers.Null{}
		}
	})
}

// RefuseIfSwitchedOff names the cause, where Kubo would blame the provider.
func RefuseIfSwitchedOff(c middleware.Call, tree *routers.Tree) error {
	if len(tree.Announcers()) == 0 {
		return errors.New("Routing.Methods.provide is switched off by a router of type none")
	}
	return c.Next()
}

// ProvideWithoutPeers replaces Kubo's test of whether a node needs peers to
// provide, which knows only its own router types and spellings.
func ProvideWithoutPeers(c middleware.Call, tree *routers.Tree) error {
	cfg, err := c.Node.Repo.Config()
	if err != nil {
		return err
	}
	shown := *cfg
	shown.Routing.Routers, shown.Routing.Methods = nil, nil
	if len(tree.Announcers()) > len(tree.DHTs(configschema.Provide)) {
		shown.Routing.Routers = config.Routers{"any": {Router: config.Router{Type: config.RouterTypeHTTP}}}
		shown.Routing.Methods = config.Methods{config.MethodNameProvide: {RouterName: "any"}}
	}
	return c.NextWith(func(view *core.IpfsNode) { view.Repo = kubocompat.ShowConfig(view.Repo, &shown) })
}
