package fxgraph

import (
	"sync/atomic"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/server"
	"github.com/libp2p/go-libp2p/core/peer"
	"go.uber.org/fx"
)

// bitswapTrades tells the provider's dialer, which is built before Bitswap, whose
// connections have carried blocks. A download has no stream open between two.
type bitswapTrades struct{ server atomic.Pointer[server.Server] }

func newBitswapTrades() *bitswapTrades { return &bitswapTrades{} }

func (t *bitswapTrades) with(id peer.ID) bool {
	s := t.server.Load()
	return s != nil && s.LedgerForPeer(id).Exchanged > 0
}

type bitswapIn struct {
	fx.In
	Bitswap *bitswap.Bitswap `optional:"true"`
}

func watchBitswap(trades *bitswapTrades, in bitswapIn) {
	if in.Bitswap != nil {
		trades.server.Store(in.Bitswap.Server)
	}
}
