package fxgraph

import (
	"sync"
	"testing"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node"
	"github.com/stretchr/testify/require"
	"go.uber.org/fx"
)

type blockingService struct{ blockservice.BlockService }

// Kubo's nopfs plugin, loaded before Herald, blocks content in this way. The hook
// lasts as long as the process, which may repeat the test.
var registerBlocking = sync.OnceFunc(func() {
	core.RegisterFXOptionFunc(func(info core.FXNodeInfo) ([]fx.Option, error) {
		blocking := fx.Decorate(func(s blockservice.BlockService) blockservice.BlockService { return blockingService{s} })
		return Options(append(info.FXOptions, blocking))
	})
})

func TestAnEarlierPluginsDecoratorReachesTheNode(t *testing.T) {
	registerBlocking()
	n, err := core.NewNode(t.Context(), &core.BuildCfg{})
	require.NoError(t, err)
	defer func() { require.NoError(t, n.Close()) }()

	require.IsType(t, blockingService{}, n.Blocks)
	require.IsType(t, &node.NoopProvider{}, n.Provider, "an offline node does not provide")
}
