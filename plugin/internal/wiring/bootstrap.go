package wiring

import (
	"context"

	"github.com/ipfs/boxo/bootstrap"
	"github.com/libp2p/go-libp2p/core/peer"
	"go.uber.org/fx"

	"herald/plugin/internal/routingconfig"
	"herald/routers/dht"
)

// shunPublicBootstrap keeps Kubo's own bootstrapper off the public peers when the
// node has only private DHTs. Kubo starts it outside fx, from a copy of boxo's
// default config, so that variable is the one way in. It is put back on stop.
func shunPublicBootstrap(lifecycle fx.Lifecycle, n *network) error {
	if n == nil || n.tree == nil {
		return nil
	}
	plan, err := routingconfig.Plan(n.repo)
	if err != nil || !dht.ShunsPublicBootstrap(plan) {
		return err
	}
	stock := bootstrap.DefaultBootstrapConfig
	private := stock
	private.BootstrapPeers = func() []peer.AddrInfo {
		cfg, err := n.repo.Config()
		if err != nil {
			log.Warnf("reading the bootstrap peers: %v", err)
			return nil
		}
		return dht.WithoutPublicBootstrap(cfg.Bootstrap)
	}
	// The saved backup peers may date from a time on the public network.
	private.SetBackupPeers(func(context.Context) []peer.AddrInfo { return nil }, func(context.Context, []peer.AddrInfo) {})
	lifecycle.Append(fx.StartStopHook(
		func() { bootstrap.DefaultBootstrapConfig = private },
		func() { bootstrap.DefaultBootstrapConfig = stock },
	))
	return nil
}
