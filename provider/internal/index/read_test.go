package index

import (
	"testing"

	"github.com/stretchr/testify/require"

	"herald/internal/testkit/faultyds"
	"herald/provider/internal/keyspace"
)

// Among 100 million keys, some twenty pairs share their 48 bits of position.
func TestFindTellsApartKeysOfOnePosition(t *testing.T) {
	x := open(t, faultyds.New())
	defer func() { require.NoError(t, x.Close()) }()
	var keys []keyspace.Key
	var stored []request
	for i := range 2000 {
		keys = append(keys, keyspace.Key{Position: keyspace.Position(i/5) << 48, Hash: testKey(i)})
		if i%3 != 0 {
			stored = append(stored, request{keys[i], Keep, Everyone})
		}
	}
	x.writeMu.Lock()
	err := x.apply(t.Context(), stored, nil)
	x.writeMu.Unlock()
	require.NoError(t, err)

	snapshot := x.Snapshot()
	defer snapshot.Release()
	found := make([]located, len(keys))
	for i, key := range keys { // sorted by position alone, as a walk has them
		found[i].Key = key
	}
	require.NoError(t, x.find(t.Context(), snapshot.runs, found, false))
	for i, entry := range found {
		require.Equal(t, keys[i], entry.Key)
		require.Equal(t, i%3 != 0, entry.Live(), "key %d", i)
	}
}
