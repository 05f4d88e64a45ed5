package fxgraph

import (
	"github.com/libp2p/go-libp2p/core/peer"
	"go.uber.org/fx"

	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/online"
	"herald/plugin/internal/routingconfig"
	"herald/routers/dht"
)

// shunPublicBootstrap keeps Kubo's own bootstrapper off the public peers when the
// node has only private DHTs. Its saved backup peers are left out too, since they
// may date from a time on the public network.
func shunPublicBootstrap(lifecycle fx.Lifecycle, n *online.Node) error {
	if n == nil || n.Tree == nil {
		return nil
	}
	plan, err := routingconfig.Plan(n.Repo)
	if err != nil || !dht.ShunsPublicBootstrap(plan) {
		return err
	}
	kubocompat.ReplaceBootstrapPeers(lifecycle, func() []peer.AddrInfo {
		cfg, err := n.Repo.Config()
		if err != nil {
			log.Warnf("reading the bootstrap peers: %v", err)
			return nil
		}
		return dht.WithoutPublicBootstrap(cfg.Bootstrap)
	})
	return nil
}
