package kubocompat

import (
	"context"

	"github.com/ipfs/boxo/bootstrap"
	"github.com/libp2p/go-libp2p/core/peer"
	"go.uber.org/fx"
)

// ReplaceBootstrapPeers gives Kubo's bootstrapper other peers, and no backup
// peers. Kubo starts it outside fx, from a copy of boxo's default config, so that
// variable is the one way in. It is put back when the node stops.
func ReplaceBootstrapPeers(lifecycle fx.Lifecycle, peers func() []peer.AddrInfo) {
	stock := bootstrap.DefaultBootstrapConfig
	replaced := stock
	replaced.BootstrapPeers = peers
	replaced.SetBackupPeers(func(context.Context) []peer.AddrInfo { return nil }, func(context.Context, []peer.AddrInfo) {})
	lifecycle.Append(fx.StartStopHook(
		func() { bootstrap.DefaultBootstrapConfig = replaced },
		func() { bootstrap.DefaultBootstrapConfig = stock },
	))
}
