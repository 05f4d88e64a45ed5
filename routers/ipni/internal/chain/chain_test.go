package chain

import (
	"encoding/json"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/ipld/go-ipld-prime"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	"github.com/ipni/go-libipni/ingest/schema"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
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
	for _, want := range []bool{true, false} {
		added, err := r.chain.UpdateAddrs(t.Context())
		require.NoError(t, err)
		require.Equal(t, want, added)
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
	_, err := putChunks(t.Context(), &writer{ds: r.disk}, long, most)
	require.NoError(t, err)
	_, err = putChunks(t.Context(), &writer{ds: r.disk}, slices.Concat(long, long), 2*most)
	require.ErrorContains(t, err, "more than indexers accept")
}

func TestARestoredChainReusesNoContextID(t *testing.T) {
	r := newRig(t, 64, 64)
	r.view.Add(keys(0, 10)...)
	r.update()
	backup := maps.Clone(r.disk.values)
	r.view.Add(keys(10, 20)...)

	nextID := func() []byte {
		r.disk.values = maps.Clone(backup)
		r.restart()
		require.NoError(t, r.chain.Update(t.Context(), &r.view))
		blocks := r.chain.Blocks()
		node, err := blocks.Load(ipld.LinkContext{Ctx: t.Context()}, cidlink.Link{Cid: r.chain.Head()}, schema.AdvertisementPrototype)
		require.NoError(t, err)
		ad, err := schema.UnwrapAdvertisement(node)
		require.NoError(t, err)
		return ad.ContextID
	}
	require.NotEqual(t, nextID(), nextID())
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
