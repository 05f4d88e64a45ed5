package commands

import (
	"errors"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/repo"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"

	"herald/configschema"
	"herald/plugin/internal/wiring"
	"herald/routers"
)

// withTree runs handle in place of a command under Routing.Type=custom. The call
// has no provider.
func withTree(handle func(call, *routers.Tree) error) func(cmds.Function) cmds.Function {
	return func(next cmds.Function) cmds.Function {
		return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			node, err := cmdenv.GetNode(env)
			if err != nil {
				return err
			}
			tree, custom := wiring.Tree(node)
			if !custom {
				return next(req, res, env)
			}
			return handle(call{req: req, res: res, env: env, node: node, next: next}, tree)
		}
	}
}

// failWithRouters lets a look-up print what it found, and then fail if a
// mandatory router did.
func failWithRouters(c call, _ *routers.Tree) error {
	req := *c.req
	var failure func() error
	req.Context, failure = routers.WatchFailures(req.Context)
	c.req, c.res = &req, openEmitter{c.res, failure}
	if err := c.proceed(); err != nil {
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

// rootsThroughTree makes the legacy provider's roots follow the provide method,
// where Kubo would send them to one DHT.
func rootsThroughTree(c call, tree *routers.Tree) error {
	if _, sweeping := wiring.Running(c.node); sweeping {
		return c.proceed()
	}
	return c.proceedWith(func(view *core.IpfsNode) {
		if view.DHTClient = tree; len(tree.Announcers()) == 0 {
			view.DHTClient = routinghelpers.Null{}
		}
	})
}

// refuseIfSwitchedOff names the cause, where Kubo would blame the provider.
func refuseIfSwitchedOff(c call, tree *routers.Tree) error {
	if len(tree.Announcers()) == 0 {
		return errors.New("Routing.Methods.provide is switched off by a router of type none")
	}
	return c.proceed()
}

// provideWithoutPeers replaces Kubo's test of whether a node needs peers to
// provide, which knows only its own router types and spellings.
func provideWithoutPeers(c call, tree *routers.Tree) error {
	cfg, err := c.node.Repo.Config()
	if err != nil {
		return err
	}
	shown := *cfg
	shown.Routing.Routers, shown.Routing.Methods = nil, nil
	if len(tree.Announcers()) > len(tree.DHTs(configschema.Provide)) {
		shown.Routing.Routers = config.Routers{"any": {Router: config.Router{Type: config.RouterTypeHTTP}}}
		shown.Routing.Methods = config.Methods{config.MethodNameProvide: {RouterName: "any"}}
	}
	return c.proceedWith(func(view *core.IpfsNode) { view.Repo = repoShowing{view.Repo, &shown} })
}

type repoShowing struct {
	repo.Repo
	config *config.Config
}

func (r repoShowing) Config() (*config.Config, error) { return r.config, nil }
