// Package fxgraph puts Herald's provider into Kubo's dependency graph.
//
// Kubo's own provider constructors never run. Whether a node has a DHT is known
// only once its routing is built (`daemon --routing` overrides the config), and a
// decorator that could fall back on the original would have to build it first.
// So the choice between Herald, the legacy provider and none is made here.
package fxgraph

import (
	"errors"

	logging "github.com/ipfs/go-log/v2"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node/libp2p"
	"go.uber.org/fx"

	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/lookups"
	"herald/plugin/internal/online"
	"herald/plugin/internal/settings"
	"herald/plugin/internal/stockcount"
)

var log = logging.Logger("herald")

// Options extends a node's options, of which Kubo's own come first.
func Options(options []fx.Option) ([]fx.Option, error) {
	if len(options) == 0 {
		return nil, errors.New("herald: another plugin removed Kubo's fx options")
	}
	// Decorators in the module are seen by Kubo's constructors alone. Other
	// plugins' options stay outside it, or their decorators (content blocking,
	// for one) would not reach the finished node.
	kubo := fx.Module("kubo", options[0], fx.Decorate(prepareHost, kubocompat.GateDatastore, kubocompat.NoKeysForStock, ignoreKubosKeys, buildRouting, tapRouter, idleStockRepublisher))
	herald := fx.Options(
		fx.Provide(ownTree, newTap, stockcount.New, newBitswapTrades),
		fx.Decorate(reportErrors, exposeDHT),
		fx.Provide(online.New, lookups.NewDHTs, ownDHTs, newDestinations),
		fx.Decorate(chooseProvider, kubocompat.LegacySystem, kubocompat.ScratchKeystore),
		fx.Provide(newDenylist),
		fx.Decorate(watchPins, watchBlocks, watchFilestore),
		fx.Invoke(shunPublicBootstrap, watchBitswap),
		fx.Invoke(startProvider, startRepublisher),
	)
	return append(append([]fx.Option{kubo}, options[1:]...), herald), nil
}

// prepareHost refuses bad settings before a socket is opened, for programs
// that build a node without `ipfs daemon`. Only an online node asks for a host option.
func prepareHost(option libp2p.HostOption, cfg *config.Config) (libp2p.HostOption, error) {
	s, err := settings.Load(cfg)
	if err == nil && (s.Sweep || !s.StockLookups) {
		err = kubocompat.WidenDialLimit(s.Limits.MaxConnections, cfg.Swarm.ResourceMgr)
	}
	return option, err
}
