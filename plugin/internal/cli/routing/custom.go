// Package routing has the commands that show and check routers, and makes Kubo's
// own work under Routing.Type=custom.
package routing

import (
	"errors"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	logging "github.com/ipfs/go-log/v2"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/kubocompat"
	"herald/routers"
)

var log = logging.Logger("herald/routers")

// FailWithRouters fails a look-up that has no answer if a mandatory router failed.
// One that has an answer succeeds, as on stock.
func FailWithRouters(c middleware.Call, _ *routers.Tree) error {
	req := *c.Req
	var failure func() error
	req.Context, failure = routers.WatchFailures(req.Context)
	reply := &answerWatcher{ResponseEmitter: c.Res}
	c.Req, c.Res = &req, reply
	if err := c.Next(); err != nil {
		return err
	}
	err := failure()
	if err != nil && reply.answered {
		log.Warnf("%s got its answer, although %v", strings.Join(req.Path, " "), err)
		return nil
	}
	return err
}

// answerWatcher tells a look-up's answer from the events that show its progress.
type answerWatcher struct {
	cmds.ResponseEmitter
	answered bool
}

func (w *answerWatcher) Emit(value any) error {
	event, isEvent := value.(*routing.QueryEvent)
	if !isEvent || event.Type == routing.Provider || event.Type == routing.FinalPeer || event.Type == routing.Value {
		w.answered = true
	}
	return w.ResponseEmitter.Emit(value)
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
