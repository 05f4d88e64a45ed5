package strategy

import (
	"maps"
	"slices"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
)

func TestSelectedAgreesWithTheWalk(t *testing.T) {
	f := newFixture(t)
	f.Filestore = false
	for _, name := range []string{"all", "pinned", "roots", "mfs", "roots+mfs", "pinned+unique", "pinned+mfs+entities"} {
		strategy := config.MustParseProvideStrategy(name)
		walked := map[string]bool{}
		require.NoError(t, Sources(f.Content, strategy, config.DefaultProvideBloomFPRate).Strategy(t.Context(), func(key multihash.Multihash) error {
			walked[string(key)] = true
			return nil
		}))
		for block, node := range f.nodes {
			keys := []multihash.Multihash{node.Cid().Hash()}
			// Some DAGs lack a block, which is visited no more than the walk visits it.
			_ = EachInDAG(t.Context(), f.Blockstore, node.Cid(), func(key multihash.Multihash) error {
				keys = append(keys, key)
				return nil
			})
			want := map[string]bool{}
			for _, key := range keys {
				if walked[string(key)] {
					want[string(key)] = true
				}
			}
			got, err := Selected(t.Context(), f.Content, strategy, []cid.Cid{node.Cid()}, keys)
			require.NoError(t, err)
			require.ElementsMatch(t, slices.Collect(maps.Keys(want)), slices.Collect(maps.Keys(got)), "%s under %s", block, name)
		}
	}
}

func TestEachInDAGNamesAMissingBlock(t *testing.T) {
	f := newFixture(t)
	err := EachInDAG(t.Context(), f.Blockstore, f.nodes["mfs"].Cid(), func(multihash.Multihash) error { return nil })
	require.ErrorContains(t, err, f.nodes["lazy"].Cid().String())
}
