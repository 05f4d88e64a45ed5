package kubocompat

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
)

func TestStoppingCancelsCommandsAndWaitsForThem(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		commands, result := NewCommands(), make(chan error, 1)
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
		commands.Stop(t.Context())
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
		commands, client := NewCommands(), make(chan error)
		defer close(client)
		go func() { _ = commands.Run(t.Context(), func(context.Context) error { return <-client }) }()
		synctest.Wait()
		began := time.Now()
		commands.Stop(t.Context())
		require.Equal(t, commandGrace, time.Since(began))
	})
}
