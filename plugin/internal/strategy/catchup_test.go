package strategy

import (
	"fmt"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/mfs"
	pin "github.com/ipfs/boxo/pinning/pinner"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
)

func (f *fixture) caughtUp() string {
	require.NoError(f.t, f.CatchUp(f.t.Context()))
	return f.taken()
}

// copyToMFS names the new root.
func (f *fixture) copyToMFS(path string, node ipld.Node) {
	require.NoError(f.t, mfs.PutNode(f.MFS, path, node))
	f.TouchMFS()
	root, err := f.MFS.GetDirectory().GetNode()
	require.NoError(f.t, err)
	f.nodes["newMFS"] = root
}

func TestWhatIsNewIsHandedOverOnce(t *testing.T) {
	for strategy, want := range map[string]string{
		"all":             "below copied copiedChunk failed lone new newChunk newMFS nocopy outdated outdatedChunk updated updatedChunk",
		"roots":           "lone new updated",
		"pinned":          "lone new newChunk updated updatedChunk",
		"pinned+entities": "lone new updated",
		"mfs":             "copied copiedChunk newMFS",
		"mfs+entities":    "copied newMFS",
	} {
		f := newFixture(t, strategy)
		f.reference("nocopy")
		f.pin(f.file("new", f.raw("newChunk")), pin.Recursive)
		require.NoError(t, f.Pinner.Pin(t.Context(), f.file("lone", f.raw("below")), false, ""))
		require.Error(t, f.Pinner.Pin(t.Context(), f.file("failed", f.nodes["lazy"]), true, ""))
		f.pin(f.file("outdated", f.raw("outdatedChunk")), pin.Recursive)
		require.NoError(t, f.Pinner.Update(t.Context(), f.nodes["outdated"].Cid(), f.file("updated", f.raw("updatedChunk")).Cid(), true))
		f.copyToMFS("/copy", f.file("copied", f.raw("copiedChunk")))
		require.Equal(t, want, f.caughtUp(), strategy)
		require.Empty(t, f.caughtUp(), strategy)
	}
}

func TestEachRemovalAsksForAWalk(t *testing.T) {
	for name, remove := range map[string]func(*fixture) error{
		"unpin": func(f *fixture) error { return f.Pinner.Unpin(t.Context(), f.nodes["dir"].Cid(), true) },
		"update": func(f *fixture) error {
			return f.Pinner.Update(t.Context(), f.nodes["dir"].Cid(), f.nodes["file"].Cid(), true)
		},
		"delete": func(f *fixture) error { return f.Blockstore.DeleteBlock(t.Context(), f.nodes["reference"].Cid()) },
		"unlink": func(f *fixture) error { defer f.TouchMFS(); return f.MFS.GetDirectory().Unlink("0") },
	} {
		f := newFixture(t, "pinned+mfs")
		f.walked()
		require.False(t, f.askedForWalk())
		require.NoError(t, remove(f))
		f.caughtUp()
		require.True(t, f.askedForWalk(), name)
	}
}

func TestCatchingUpCostsWhatHasChanged(t *testing.T) {
	reads := func(files int) (idle, changed int64) {
		f := newFixture(t, "all", "pinned+mfs")
		var entries []ipld.Node
		for i := range files {
			entries = append(entries, f.file(fmt.Sprint("file", i), f.raw(fmt.Sprint("chunk", i))))
		}
		f.pin(f.dir("many", entries...), pin.Recursive)
		f.copyToMFS("/many", f.nodes["many"])
		f.caughtUp()

		f.disk.reads.Store(0)
		f.caughtUp()
		idle = f.disk.reads.Load()
		f.copyToMFS("/many/another", f.file("another", f.raw("anotherChunk")))
		f.disk.reads.Store(0)
		require.Contains(t, f.caughtUp(), "anotherChunk")
		return idle, f.disk.reads.Load()
	}
	fewIdle, fewChanged := reads(10)
	manyIdle, manyChanged := reads(100)
	require.Equal(t, fewIdle, manyIdle)
	require.Equal(t, fewChanged, manyChanged)
}

func TestAChunkThatBecomesAFileIsHandedOver(t *testing.T) {
	f := newFixture(t, "mfs+entities", "mfs")
	require.NoError(t, f.MFS.GetDirectory().Unlink("0"))
	f.copyToMFS("/folder", f.dir("folder", f.nodes["mfsChunk"]))
	require.Equal(t, "folder mfsChunk newMFS", f.caughtUp())
}

func TestABlockThatMFSLackedIsFoundOnceItIsFetched(t *testing.T) {
	f := newFixture(t, "mfs")
	require.False(t, f.Settled())
	f.walked()
	f.raw("unrelated")
	require.True(t, f.Settled())

	f.raw("lazy")
	require.True(t, f.askedForWalk())
	require.False(t, f.Settled())
	require.NoError(t, f.Seek(t.Context(), []multihash.Multihash{f.key("lazy"), f.key("unrelated")}))
	require.Equal(t, "lazy", f.taken())

	for _, want := range []string{"lazy mfs mfsChunk mfsFile", ""} {
		require.NoError(t, f.AwaitWalk(t.Context()))
		require.Equal(t, want, f.taken())
	}
}

func TestAWalkTakesOverWhenTooManyPinsAreNew(t *testing.T) {
	f := newFixture(t, "pinned")
	for i := range maxRemembered {
		f.notePin(merkledag.NewRawNode(fmt.Append(nil, i)).Cid())
	}
	f.pin(f.raw("late"), pin.Recursive)
	require.Len(t, f.newPins, maxRemembered)
	require.True(t, f.askedForWalk())
}

func TestARoutineWalkLeavesNothingToSeek(t *testing.T) {
	f := newFixture(t, "pinned")
	f.walking = true
	for range 2 {
		f.walked()
		require.False(t, f.Settled(), "what the walk found may not be stored yet")
		f.Removed()
		f.walked()
		require.True(t, f.Settled())
		f.Changed()
	}
}

func TestASecondReadingInTheFirstWalkIsNotRoutine(t *testing.T) {
	f := newFixture(t, "all")
	f.walking = true
	for range 2 {
		_, err := f.run(t.Context(), f.Select, nil)
		require.NoError(t, err)
		require.False(t, f.Settled())
	}
}
