package cli

import (
	"testing"

	"github.com/ipfs/kubo/cmd/ipfs/kubo"
	"github.com/stretchr/testify/require"

	"herald/plugin/internal/cli/middleware"
)

func TestTheTablesFitKubo(t *testing.T) {
	Activate()
	require.Empty(t, kubo.Root.DebugValidate())
	for _, path := range append(storingCommands, fetchingCommands...) {
		require.False(t, middleware.Find(path).NoRemote, "%s opens the repo itself", path)
	}
}
