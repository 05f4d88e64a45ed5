package index

import (
	"testing"

	"github.com/stretchr/testify/require"

	"herald/internal/testkit/faultyds"
	"herald/provider/internal/keyspace"
)

// Among 100 million keys, some twenty pairs share their 48 bits of position.
func TestFindTellsApartKeysOfOnePosition(t *testing.T) {
	s := open(t, faultyds.New())
	defer func() { require.NoError(t, s.Close()) }()
	var keys []keyspace.Key
	var stored []request
	for i := range 2000 {
		keys = append(keys, keyspace.Key{Position: keyspace.Position(i/5) << 48, Hash: testKey(i)})
		if i%3 != 0 {
			stored = append(stored, request{keys[i], Keep})
		}
	}
	s.writeMu.Lock()
	err := s.apply(t.Context(), stored, nil)
	s.writeMu.Unlock()
	require.NoError(t, err)

	snapshot := s.Snapshot()
	defer snapshot.Release()
	found := make([]located, len(keys))
	for i, key := range keys { // sorted by position alone, as a walk has them
		found[i] = unlocated(key)
	}
	require.NoError(t, s.find(t.Context(), snapshot.runs, found))
	for i, entry := range found {
		require.Equal(t, keys[i], entry.Key)
		require.Equal(t, i%3 != 0, entry.Live(), "key %d", i)
	}
}
