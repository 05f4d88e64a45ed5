package fxgraph

import (
	"context"

	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/kubo/core/node"
	irouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p/core/crypto"
	"go.uber.org/fx"

	"herald/plugin/internal/hooks"
	"herald/plugin/internal/ipns"
	"herald/plugin/internal/online"
)

// holdableRouter is seen by Kubo's constructors alone, the name system's among them.
func holdableRouter(router irouting.ProvideManyRouter, n *online.Node) irouting.ProvideManyRouter {
	if n == nil || !n.BatchIPNS {
		return router
	}
	return ipns.Holdable(router)
}

// idleStockRepublisher takes publishing away from the only part of Kubo's own
// graph that asks for the name system. The node keeps the real one.
func idleStockRepublisher(system namesys.NameSystem, chosen node.DHTProvider) namesys.NameSystem {
	if running, ok := chosen.(*Provider); ok && running.Settings.BatchIPNS {
		return resolveOnly{system}
	}
	return system
}

type resolveOnly struct{ namesys.NameSystem }

func (resolveOnly) Publish(context.Context, crypto.PrivKey, path.Path, ...namesys.PublishOption) error {
	return nil
}

func startRepublisher(lifecycle fx.Lifecycle, chosen node.DHTProvider, parts ipns.NodeParts) {
	if parts.Node == nil || !parts.Node.BatchIPNS {
		return
	}
	running, ok := chosen.(*Provider)
	if !ok {
		log.Info("this routing gives Herald's provider nowhere to announce, so Kubo republishes the IPNS names")
		return
	}
	running.Names = ipns.ForNode(parts)
	hooks.RunInBackground(lifecycle, running.Names.Run)
}
