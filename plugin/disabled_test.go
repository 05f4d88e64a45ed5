package plugin

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestDisabledForFindsTheRepoAsKuboDoes(t *testing.T) {
	repo := func(config string) string {
		dir := t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(dir, "config"), []byte(config), 0o600))
		return dir
	}
	off := repo(`{"Plugins":{"Plugins":{"herald":{"Disabled":true}}},"Routing":{"Routers":{"x":{"Parameters":null}}}}`)
	on, broken := repo(`{}`), repo(`{`)

	t.Setenv("IPFS_PATH", off)
	require.True(t, disabledFor([]string{"ipfs", "id"}))
	require.False(t, disabledFor([]string{"ipfs", "--repo-dir", on, "id"}))
	require.False(t, disabledFor([]string{"ipfs", "id", "--repo-dir=" + broken}))
	require.False(t, disabledFor([]string{"ipfs", "--repo-dir=" + t.TempDir(), "init"}))
	require.True(t, disabledFor([]string{"ipfs", "add", "--", "--repo-dir=" + on}))

	t.Setenv("IPFS_PATH", on)
	require.True(t, disabledFor([]string{"ipfs", "--repo-dir=" + off, "id"}))
}
