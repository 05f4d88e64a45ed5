package migrations

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/stretchr/testify/require"
)

func TestPurgeOldDeletesOnlyTheListOfAnOldKubo(t *testing.T) {
	store := datastore.NewMapDatastore()
	kept := []string{"/provider/keystores", "/provider/wan/pqueue/0", "/herald/provider/version"}
	for _, key := range kept {
		require.NoError(t, store.Put(t.Context(), datastore.NewKey(key), nil))
	}
	for i := range purgeBatch + 1 {
		require.NoError(t, store.Put(t.Context(), oldKeystore.ChildString(fmt.Sprint("0/", i)), nil))
	}
	deleted, err := StockKeystore{Dir: t.TempDir()}.PurgeOld(t.Context(), store)
	require.NoError(t, err)
	require.Zero(t, deleted, "a newer Kubo has run, and its marker is there")

	for _, want := range []int{purgeBatch + 1, 0} {
		deleted, err = StockKeystore{Dir: filepath.Join(t.TempDir(), "absent")}.PurgeOld(t.Context(), store)
		require.NoError(t, err)
		require.Equal(t, want, deleted)
	}
	for _, key := range kept {
		_, err := store.Get(t.Context(), datastore.NewKey(key))
		require.NoError(t, err)
	}
}
