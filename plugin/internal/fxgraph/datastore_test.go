package fxgraph

import (
	"testing"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node"
	"github.com/stretchr/testify/require"
	"go.uber.org/fx"

	"herald/plugin/internal/kubocompat"
)

func TestBlocksDoNotReachAClosedRepo(t *testing.T) {
	options, err := Options([]fx.Option{node.IPFS(t.Context(), &core.BuildCfg{})})
	require.NoError(t, err)
	var base node.BaseBlocks
	app := fx.New(fx.NopLogger, fx.Options(options...), fx.Populate(&base))
	require.NoError(t, app.Start(t.Context()))
	require.NoError(t, base.Put(t.Context(), blocks.NewBlock([]byte("early"))))
	require.NoError(t, app.Stop(t.Context()))

	late := []blocks.Block{blocks.NewBlock([]byte("late")), blocks.NewBlock([]byte("later"))}
	require.ErrorIs(t, base.Put(t.Context(), late[0]), kubocompat.ErrStopping)
	require.ErrorIs(t, base.PutMany(t.Context(), late), kubocompat.ErrStopping)
}
