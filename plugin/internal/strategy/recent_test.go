package strategy

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
)

func newWatchedFixture(t *testing.T) (*fixture, *Recent) {
	f, recent := newFixture(t), new(Recent)
	f.Pinner = Watch(f.Pinner, recent)
	return f, recent
}

// handed returns the names of the blocks that Hand passes on.
func (f *fixture) handed(recent *Recent, strategy string) (names []string) {
	var keys []string
	require.NoError(f.t, recent.Hand(f.t.Context(), f.Content, config.MustParseProvideStrategy(strategy), 2, func(batch []multihash.Multihash) error {
		for _, key := range batch {
			keys = append(keys, string(key))
		}
		return nil
	}))
	for name, node := range f.nodes {
		if slices.Contains(keys, string(node.Cid().Hash())) {
			names = append(names, name)
		}
	}
	return names
}

func TestRecentHandsOnNewPinsAndMFS(t *testing.T) {
	for strategy, want := range map[string][]string{
		"all":             nil,
		"roots":           {"new", "lone", "updated"},
		"pinned":          {"new", "newChunk", "lone", "updated", "updatedChunk"},
		"pinned+entities": {"new", "lone", "updated"},
		"mfs":             {"mfs", "mfsFile", "mfsChunk"},
	} {
		f, recent := newWatchedFixture(t)
		f.pin(f.file("new", f.raw("newChunk")), pin.Recursive)
		require.NoError(t, f.Pinner.Pin(t.Context(), f.file("lone", f.raw("below")), false, ""))
		f.pin(f.file("outdated", f.raw("outdatedChunk")), pin.Recursive)
		require.NoError(t, f.Pinner.Update(t.Context(), f.nodes["outdated"].Cid(), f.file("updated", f.raw("updatedChunk")).Cid(), true))
		require.ElementsMatch(t, want, f.handed(recent, strategy), strategy)
	}
}

func TestAPinIsRecentUntilItIsTakenOrWalked(t *testing.T) {
	f, recent := newWatchedFixture(t)
	f.pin(f.raw("taken"), pin.Recursive)
	refuse := func([]multihash.Multihash) error { return errInjected }
	require.ErrorIs(t, recent.Hand(t.Context(), f.Content, config.ProvideStrategyPinned, 2, refuse), errInjected)
	require.Equal(t, []string{"taken"}, f.handed(recent, "pinned"))
	require.Empty(t, f.handed(recent, "pinned"))

	var during func() error
	walk := recent.Following(func(context.Context, visitFunc) error { return during() })
	f.pin(f.raw("walked"), pin.Recursive)
	during = func() error { f.pin(f.raw("meanwhile"), pin.Recursive); return nil }
	require.NoError(t, walk(t.Context(), nil))
	during = func() error { return errInjected }
	for range 2 {
		require.Error(t, walk(t.Context(), nil))
	}
	require.Equal(t, []string{"meanwhile"}, f.handed(recent, "pinned"))
}

func TestRecentReadsAllPinsOnceItIsFull(t *testing.T) {
	f, recent := newWatchedFixture(t)
	for i := range maxRecentPins {
		recent.note(merkledag.NewRawNode(fmt.Append(nil, i)).Cid())
	}
	f.pin(f.raw("late"), pin.Recursive)
	require.Len(t, recent.pins, maxRecentPins)
	require.ElementsMatch(t, []string{"dir", "file", "chunk", "direct", "late"}, f.handed(recent, "pinned"))
	require.Empty(t, f.handed(recent, "pinned"))
}
