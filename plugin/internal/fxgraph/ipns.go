package fxgraph

import (
	"context"
	"sync"

	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/kubo/core"
	irouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"go.uber.org/fx"

	"herald/plugin/internal/hooks"
	"herald/plugin/internal/ipns"
)

// republishers has the *ipns.Republisher of each running node, by its peerstore.
// Kubo's node has no field for it, and it runs whichever provider does.
var republishers sync.Map

// Republisher returns that of a node that is online.
func Republisher(n *core.IpfsNode) (*ipns.Republisher, bool) {
	found, _ := republishers.Load(n.Peerstore)
	republisher, running := found.(*ipns.Republisher)
	return republisher, running
}

func newTap() *ipns.Tap { return new(ipns.Tap) }

// tapRouter is seen by Kubo's constructors alone, the name system's among them.
func tapRouter(router irouting.ProvideManyRouter, tap *ipns.Tap) irouting.ProvideManyRouter {
	return tap.Around(router)
}

// idleStockRepublisher takes publishing away from the only part of Kubo's own
// graph that asks for the name system. The node keeps the real one. Kubo's
// republisher would stop at the first name that fails, and retry none by itself.
func idleStockRepublisher(system namesys.NameSystem) namesys.NameSystem { return resolveOnly{system} }

type resolveOnly struct{ namesys.NameSystem }

func (resolveOnly) Publish(context.Context, crypto.PrivKey, path.Path, ...namesys.PublishOption) error {
	return nil
}

func startRepublisher(lifecycle fx.Lifecycle, peers peerstore.Peerstore, parts ipns.NodeParts) {
	if parts.Node == nil {
		return
	}
	republisher := ipns.ForNode(parts)
	lifecycle.Append(fx.StartStopHook(func() { republishers.Store(peers, republisher) }, func() { republishers.Delete(peers) }))
	hooks.RunInBackground(lifecycle, republisher.Run)
}
