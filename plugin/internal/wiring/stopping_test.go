package wiring

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node"
	"github.com/stretchr/testify/require"
	"go.uber.org/fx"

	"herald/internal/testkit/virtualtime"
)

func TestStoppingCancelsCommandsAndWaitsForThem(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		commands, result := newCommands(), make(chan error, 1)
		tidied := false
		go func() {
			result <- commands.Run(t.Context(), func(ctx context.Context) error {
				<-ctx.Done()
				time.Sleep(commandGrace / 2)
				tidied = true
				return nil
			})
		}()
		synctest.Wait()
		commands.stop(t.Context())
		require.True(t, tidied)
		require.ErrorIs(t, <-result, ErrStopping)

		require.ErrorIs(t, commands.Run(t.Context(), func(context.Context) error {
			t.Error("a command began after the stop")
			return nil
		}), ErrStopping)
	})
}

func TestStoppingDoesNotWaitForAStalledCommand(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		commands, client := newCommands(), make(chan error)
		defer close(client)
		go func() { _ = commands.Run(t.Context(), func(context.Context) error { return <-client }) }()
		synctest.Wait()
		began := time.Now()
		commands.stop(t.Context())
		require.Equal(t, commandGrace, time.Since(began))
	})
}

func TestBlocksDoNotReachAClosedRepo(t *testing.T) {
	options, err := Options([]fx.Option{node.IPFS(t.Context(), &core.BuildCfg{})})
	require.NoError(t, err)
	var base node.BaseBlocks
	app := fx.New(fx.NopLogger, fx.Options(options...), fx.Populate(&base))
	require.NoError(t, app.Start(t.Context()))
	require.NoError(t, base.Put(t.Context(), blocks.NewBlock([]byte("early"))))
	require.NoError(t, app.Stop(t.Context()))

	late := []blocks.Block{blocks.NewBlock([]byte("late")), blocks.NewBlock([]byte("later"))}
	require.ErrorIs(t, base.Put(t.Context(), late[0]), ErrStopping)
	require.ErrorIs(t, base.PutMany(t.Context(), late), ErrStopping)
}
