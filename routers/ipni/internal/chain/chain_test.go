package chain

import (
	"context"
	"encoding/json"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testindexer"
)

func TestUnchangedKeysWriteNothing(t *testing.T) {
	r := newRig(t, 64, 16)
	r.view.Add(keys(0, 200)...)
	first := r.update()
	require.Equal(t, 200, first.Entries)
	require.Equal(t, 4, first.Ads)

	writes := r.disk.writes
	r.update()
	r.view.Add(keys(50, 150)...) // asked for again
	r.update()
	r.view.Remove(keys(900, 901)...) // came and went between two updates
	require.Equal(t, first, r.update())
	require.Equal(t, writes, r.disk.writes)

	r.restart()
	r.view.Add(keys(0, 200)...) // a rebuilt index
	require.Equal(t, first, r.update())

	r.view.Remove(keys(100, 110)...)
	require.Zero(t, r.update().Returned)
}

func TestKeysAddedTogetherLeaveWithoutRepublishing(t *testing.T) {
	r := newRig(t, 64, 64)
	r.view.Add(keys(0, 2)...)
	r.view.Add(keys(2, 150)...)
	r.view.Add(keys(150, 160)...)
	r.view.Add(keys(160, 300)...)
	before := r.update()

	r.view.Remove(keys(2, 150)...)
	after := r.update()
	require.Equal(t, before.Entries, after.Entries)
	require.Equal(t, 3, after.Removals)
}

func TestLosingAKeyRepublishesOneContextAndThenLess(t *testing.T) {
	r := newRig(t, 64, 64)
	for first := 0; first < 256; first += 64 {
		r.view.Add(keys(first, first+64)...)
	}
	before := r.update()

	r.view.Remove(keys(70, 71)...)
	once := r.update()
	require.Equal(t, 63, once.Entries-before.Entries)

	r.view.Remove(keys(71, 72)...)
	twice := r.update()
	require.Less(t, twice.Entries-once.Entries, 16)
	require.Zero(t, twice.Returned)
}

func TestATrickleOfKeysSharesAdvertisements(t *testing.T) {
	r := newRig(t, 160, 160)
	for _, key := range keys(0, 100) {
		r.view.Add(key)
	}
	require.Equal(t, 10, r.update().Ads)
}

func TestRandomHistory(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	r := newRig(t, 32, 5)
	everListed, returned := map[string]bool{}, 0
	for range 60 {
		before := r.view.Keys()
		for range random.IntN(4) {
			first := random.IntN(300)
			if some := keys(first, first+random.IntN(50)); random.IntN(3) == 0 {
				r.view.Remove(some...)
			} else {
				r.view.Add(some...)
			}
		}
		if random.IntN(5) == 0 {
			r.restart()
		}
		for _, key := range r.view.Keys() {
			if everListed[string(key)] && !slices.ContainsFunc(before, func(k multihash.Multihash) bool { return slices.Equal(k, key) }) {
				returned++
			}
			everListed[string(key)] = true
		}
		require.Equal(t, returned, r.update().Returned, "a kept key was unlisted on the way")
	}
}

func TestKeysAtOnePosition(t *testing.T) {
	var pair []multihash.Multihash
	for _, text := range []string{"000800009c82204a33ad", "0008000024e749950de5"} {
		key, err := multihash.FromHexString(text)
		require.NoError(t, err)
		pair = append(pair, key)
	}
	require.Equal(t, fingerprintOf(pair[0]).position(), fingerprintOf(pair[1]).position())
	require.NotEqual(t, string(pair[0]) < string(pair[1]), fingerprintOf(pair[0]) < fingerprintOf(pair[1]), "view and index order them differently")

	r := newRig(t, 1, 1)
	r.view.Add(pair...)
	first := r.update()
	r.restart()
	require.Equal(t, first, r.update())
	r.view.Remove(pair[0])
	r.update()
}

func TestAddressChangeIsOneSmallAdvertisement(t *testing.T) {
	r := newRig(t, 64, 64)
	r.view.Add(keys(0, 100)...)
	before := r.update()

	r.addrs = []string{"/ip4/127.0.0.2/tcp/4001"}
	require.True(t, r.chain.Outdated())
	head := r.chain.Head()
	for range 2 {
		require.NoError(t, r.chain.Renew(t.Context(), head))
		require.False(t, r.chain.Outdated())
		r.restart()
	}
	after := r.update()
	require.Equal(t, r.addrs, after.Addrs)
	require.Equal(t, before.Ads+1, after.Ads)
	require.Less(t, after.Bytes-before.Bytes, 1000)
}

func TestKeysWaitForAnAddress(t *testing.T) {
	r := newRig(t, 64, 64)
	r.view.Add(keys(0, 10)...)
	addrs := r.addrs
	r.addrs = nil
	require.ErrorIs(t, r.chain.Update(t.Context(), &r.view), ErrNoAddress)
	r.addrs = addrs
	r.update()
}

func TestAddOnlyWithdrawsNothing(t *testing.T) {
	r := newRig(t, 64, 64)
	r.config.AddOnly = true
	for round := range 2 {
		r.restart()
		r.view.Remove(r.view.Keys()...)
		r.view.Add(keys(10*round, 10*round+10)...)
		require.NoError(t, r.chain.Update(t.Context(), &r.view))
	}
	require.Equal(t, 20, r.ingest().Keys)

	r.config.AddOnly = false
	r.restart()
	require.Equal(t, 10, r.update().Keys)
}

func TestLargestChunkFitsInABlock(t *testing.T) {
	const most, longestDigest = 16384, 78
	r := newRig(t, most, most)
	var long []multihash.Multihash
	for _, key := range keys(0, most) {
		long = append(long, slices.Concat([]byte{multihash.IDENTITY, longestDigest}, key, make([]byte, longestDigest-len(key))))
	}
	d := &draft{chain: r.chain, writer: &writer{ds: r.disk}}
	_, err := d.putChunks(t.Context(), long)
	require.NoError(t, err)
	r.chain.config.ChunkSize *= 2
	_, err = d.putChunks(t.Context(), slices.Concat(long, long))
	require.ErrorContains(t, err, "more than indexers accept")
}

func TestRelistingMendsARestoredChain(t *testing.T) {
	r := newRig(t, 8, 8)
	r.view.Add(keys(0, 20)...)
	r.update()
	backup := maps.Clone(r.disk.values)
	r.view.Remove(keys(0, 5)...)
	r.view.Add(keys(20, 60)...)
	r.update()

	r.disk.values, r.view, r.newChains = backup, testindexer.View{}, 1
	r.restart()
	r.view.Add(slices.Concat(keys(0, 20), keys(100, 120))...)
	require.NoError(t, r.chain.Update(t.Context(), &r.view))
	r.ingest()
	require.Subset(t, r.indexer.Keys(), keys(100, 120), "context numbers that are given out again lose no key")

	require.NoError(t, r.chain.Relist(t.Context(), &r.view, 30))
	r.update()
}

func TestAnAddOnlyChainRelistsWhatTheViewHasLost(t *testing.T) {
	r := newRig(t, 64, 64)
	r.config.AddOnly = true
	r.restart()
	r.view.Add(keys(0, 100)...)
	r.update()
	require.NoError(t, r.chain.Relist(t.Context(), new(testindexer.View), 30))
	_, chunks := r.chain.Unfetched()
	require.Equal(t, 2, chunks)
	require.Equal(t, 200, r.update().Entries)
}

func TestWhatIsUnfetchedOutlastsARestart(t *testing.T) {
	r := newRig(t, 64, 16)
	unfetched := func() [2]int {
		r.restart()
		ads, chunks := r.chain.Unfetched()
		return [2]int{ads, chunks}
	}
	r.view.Add(keys(0, 64)...)
	require.NoError(t, r.chain.Update(t.Context(), &r.view))
	require.Equal(t, [2]int{1, 4}, unfetched())

	r.view.Remove(keys(0, 64)...)
	r.view.Add(keys(64, 65)...)
	require.NoError(t, r.chain.Update(t.Context(), &r.view))
	require.Equal(t, [2]int{3, 1}, unfetched(), "nobody needs the withdrawn entries")
	r.update()
	require.Equal(t, [2]int{}, unfetched())

	r.view.Remove(keys(64, 65)...)
	r.update()
	r.view.Add(keys(64, 65)...)
	require.NoError(t, r.chain.Update(t.Context(), &r.view))
	require.Equal(t, [2]int{1, 0}, unfetched(), "the same chunk again may come from a cache")
	r.update()
}

func TestReplacedContentIsPruned(t *testing.T) {
	for _, c := range []struct {
		keys, contextSize, rounds int
		restarts                  bool
	}{{512, 512, 10, false}, {320, 32, 10, true}} {
		r := newRig(t, c.contextSize, 256)
		r.view.Add(keys(0, c.keys)...)
		r.update()
		fresh := r.disk.size()
		for round := 1; round <= c.rounds; round++ {
			r.view.Remove(r.view.Keys()...)
			r.view.Add(keys(round*c.keys, (round+1)*c.keys)...)
			if r.update(); r.chain.Overgrown() {
				require.NoError(t, r.chain.Restart(t.Context(), r.chain.Head()))
				r.newChains++
				require.Zero(t, r.update().Returned)
			}
			require.LessOrEqual(t, r.disk.size(), 3*fresh)
		}
		require.Equal(t, c.restarts, r.newChains > 0)
		r.indexer, r.newChains = testindexer.New(t), 0
		require.Equal(t, c.keys, r.update().Entries, "a new indexer fetches only the present keys")
	}
}

func TestAFileIsWithdrawnAlone(t *testing.T) {
	// Each file has a root, two inner blocks and 97 leaves, and a wrapper around it.
	const files, size = 6, 100
	links := map[string][]Link{}
	link := func(from int, named bool, to []multihash.Multihash) {
		parent := string(keys(from, from+1)[0])
		for _, key := range to {
			links[parent] = append(links[parent], Link{key, named})
		}
	}
	const wrappers = files * size
	for file := range files {
		root := file * size
		link(wrappers+file, true, keys(root, root+1))
		link(root, false, keys(root+1, root+3))
		link(root+1, false, keys(root+3, root+50))
		link(root+2, false, keys(root+50, root+size))
	}
	r := newRig(t, 4096, 4096)
	r.config.Links = func(_ context.Context, key multihash.Multihash) []Link { return links[string(key)] }
	r.restart()
	r.view.Add(keys(0, wrappers+files)...)
	before := r.update()
	require.Equal(t, files+1, before.Ads)

	r.view.Remove(slices.Concat(keys(size, 2*size), keys(4*size, 5*size), keys(wrappers, wrappers+files))...)
	require.Equal(t, before.Entries, r.update().Entries)
}

func TestUnreadableStoreIsRefusedUntouched(t *testing.T) {
	for key, cause := range map[string]string{"/version": `it has format "2"`, "/state": "head is damaged"} {
		r := newRig(t, 64, 64)
		r.disk.values[key] = []byte("2")
		before := maps.Clone(r.disk.values)
		_, err := Open(t.Context(), r.config)
		require.ErrorContains(t, err, cause)
		require.Equal(t, before, r.disk.values)
	}
}

// The fixture is never regenerated. It lists keys 0 to 11 in three contexts of
// four, and was cut off as it marked the first, which had lost key 0.
func TestOpensFormat1(t *testing.T) {
	data, err := os.ReadFile("testdata/format1.json")
	require.NoError(t, err)
	r := newRig(t, 4, 2)
	require.NoError(t, json.Unmarshal(data, &r.disk.values))
	r.restart()
	before := r.ingest()
	require.ElementsMatch(t, keys(0, 12), r.indexer.Keys())

	r.view.Add(keys(1, 13)...)
	after := r.update()
	require.Equal(t, 1+3, after.Entries-before.Entries, "the new key, and those kept of the marked context")
	require.Equal(t, 1, after.Removals)
}

func FuzzDecodePage(f *testing.F) {
	f.Add(encodePage([]stamped{{7, keys(0, 1)[0]}, {1 << 40, []byte{1}}}))
	f.Add([]byte{1, 200})
	f.Fuzz(func(t *testing.T, data []byte) {
		if page, err := decodePage(data); err == nil {
			again, err := decodePage(encodePage(page))
			require.NoError(t, err)
			require.Equal(t, page, again)
		}
	})
}

func FuzzDecodeState(f *testing.F) {
	f.Add([]byte(`{"Head":{"/":"bafkqaaa"},"Contexts":3,"Addrs":["/ip4/127.0.0.1/tcp/1"]}`))
	f.Add([]byte(`{"Head":null}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := decodeState(data); err == nil {
			require.True(t, s.Head.Defined())
		}
	})
}
