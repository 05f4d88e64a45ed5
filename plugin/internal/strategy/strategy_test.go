package strategy

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	pin "github.com/ipfs/boxo/pinning/pinner"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/ipfs/kubo/config"
	"github.com/stretchr/testify/require"
)

var strategies = map[string]struct{ keys, roots string }{
	"all":                 {"chunk dir direct file hidden loose mfs mfsChunk mfsFile reference", "dir direct mfs"},
	"roots":               {"dir direct", "dir direct"},
	"pinned":              {"chunk dir direct file", "dir direct"},
	"pinned+roots":        {"chunk dir direct file", "dir direct"},
	"pinned+unique":       {"chunk dir direct file", "dir direct"},
	"pinned+entities":     {"dir direct file", "dir direct"},
	"mfs":                 {"mfs mfsChunk mfsFile", "mfs"},
	"mfs+entities":        {"mfs mfsFile", "mfs"},
	"roots+mfs":           {"dir direct mfs mfsChunk mfsFile", "dir direct mfs"},
	"pinned+mfs":          {"chunk dir direct file mfs mfsChunk mfsFile", "dir direct mfs"},
	"pinned+mfs+unique":   {"chunk dir direct file mfs mfsChunk mfsFile", "dir direct mfs"},
	"pinned+mfs+entities": {"dir direct file mfs mfsFile", "dir direct mfs"},
}

func TestStrategiesAloneAndInOneWalk(t *testing.T) {
	all := slices.Sorted(maps.Keys(strategies))
	groups := slices.Collect(slices.Chunk(all, 1))
	for _, group := range append(groups, all, []string{"pinned+entities", "mfs"}, []string{"roots", "mfs+entities"}) {
		f := newFixture(t, group...)
		for range 2 { // no walk may remember the last one's blocks
			keys, err := f.run(t.Context(), f.Select, nil)
			require.NoError(t, err)
			roots, err := f.run(t.Context(), f.SelectRoots, nil)
			require.NoError(t, err)
			for i, strategy := range group {
				require.Equal(t, strategies[strategy].keys, f.names(keys, i), "%s among %s", strategy, group)
				require.Equal(t, strategies[strategy].roots, f.names(roots, i), "%s among %s", strategy, group)
			}
		}
	}
}

func TestANameIsAStrategyThatCoversTheSame(t *testing.T) {
	for text, want := range strategies {
		name := Name(config.MustParseProvideStrategy(text))
		require.Equal(t, want, strategies[name], "%s is named %s", text, name)
	}
	require.Equal(t, "pinned+mfs", Name(config.MustParseProvideStrategy("unique+mfs+pinned")))
}

func TestCoversAgreesWithTheWalk(t *testing.T) {
	f := newFixture(t)
	for strategy, want := range strategies {
		for name := range f.nodes {
			covers, err := f.Covers(t.Context(), config.MustParseProvideStrategy(strategy), f.key(name))
			require.NoError(t, err)
			require.Equal(t, slices.Contains(strings.Fields(want.keys), name), covers, "%s under %s", name, strategy)
		}
	}
}

func TestEachInDAGNamesAMissingBlock(t *testing.T) {
	f := newFixture(t)
	require.ErrorContains(t, f.EachInDAG(t.Context(), f.nodes["mfs"].Cid(), func(cid.Cid) {}), f.nodes["lazy"].Cid().String())
}

func TestAWalkCutShortAtAnyKeyFails(t *testing.T) {
	for strategy, want := range strategies {
		f := newFixture(t, strings.TrimSuffix(strategy, "+unique"))
		for stop := range strings.FieldsSeq(want.keys) {
			at := func(do func() error) func(string) error {
				return func(name string) error {
					if name == stop {
						return do()
					}
					return nil
				}
			}
			_, err := f.run(t.Context(), f.Select, at(func() error { return errInjected }))
			require.ErrorIs(t, err, errInjected, "%s at %s", strategy, stop)

			ctx, cancel := context.WithCancel(t.Context())
			_, err = f.run(ctx, f.Select, at(func() error { cancel(); return nil }))
			cancel()
			require.ErrorIs(t, err, context.Canceled, "%s at %s", strategy, stop)
		}
	}
}

func TestSharedBranchesAreWalkedOnce(t *testing.T) {
	const depth = 60 // 2^60 paths
	for _, strategy := range []string{"pinned", "pinned+unique"} {
		f := newFixture(t, strategy)
		node := f.raw("bottom")
		for i := range depth {
			node = f.dir(fmt.Sprint("level", i), node, node)
		}
		f.pin(node, pin.Recursive)
		visits := 0
		_, err := f.run(t.Context(), f.Select, func(string) error {
			if visits++; visits > 2*depth {
				return errors.New("too many visits")
			}
			return nil
		})
		require.NoError(t, err)
		require.Greater(t, visits, depth)
	}
}

func TestARawAliasDoesNotHideChildren(t *testing.T) {
	f := newFixture(t, "pinned+unique")
	inner := f.dir("inner", f.raw("child"))
	outer := merkledag.NodeWithData(unixfs.FolderPBData())
	require.NoError(t, outer.AddRawLink("a", &ipld.Link{Cid: cid.NewCidV1(cid.Raw, inner.Cid().Hash())}))
	require.NoError(t, outer.AddRawLink("b", &ipld.Link{Cid: inner.Cid()}))
	f.pin(f.add("outer", outer), pin.Recursive)

	keys, _ := f.walked()
	require.Contains(t, keys, "child")
}

func TestAPinThatCannotBeDecodedIsCoveredUnlessItIsDamaged(t *testing.T) {
	f := newFixture(t, "pinned")
	for _, codec := range []uint64{cid.DagProtobuf, cid.ZcashBlock} {
		name := fmt.Sprint("opaque", codec)
		require.NoError(t, f.Pinner.PinWithMode(t.Context(), cid.NewCidV1(codec, f.raw(name).Cid().Hash()), pin.Recursive, ""))
		keys, problems := f.walked()
		require.Contains(t, keys, name)
		require.Empty(t, problems)
	}

	for _, rest := range []string{"noise", ""} { // no bytes at all are valid dag-pb
		f.remove("file")
		damaged, err := blocks.NewBlockWithCid([]byte(rest), f.nodes["file"].Cid())
		require.NoError(t, err)
		require.NoError(t, f.Blockstore.Put(t.Context(), damaged))
		keys, problems := f.walked()
		require.NotContains(t, keys, "file")
		require.Len(t, problems, 1)
		require.Contains(t, problems[0].Cause, "damaged")
	}

	f.remove("file")
	f.askedForWalk()
	f.add("file", f.nodes["file"])
	require.True(t, f.askedForWalk(), "a sound copy has come")
}
