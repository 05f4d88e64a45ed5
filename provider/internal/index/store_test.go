package index

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/faultyds"
	"herald/internal/testkit/virtualtime"
	"herald/provider/internal/keyspace"
)

func testKey(i int) multihash.Multihash {
	key, _ := multihash.Sum(binary.AppendUvarint(nil, uint64(i)), multihash.SHA2_256, -1)
	return key
}

func open(t *testing.T, ds *faultyds.Datastore) *Store {
	t.Helper()
	s, err := Open(t.Context(), ds, Options{Cursors: []string{"a"}, Now: time.Now})
	require.NoError(t, err)
	<-s.Ready()
	return s
}

// model is what the store should hold, kept the obvious way.
type model map[string]modelEntry

type modelEntry struct {
	flags  Flags
	queued bool
}

func (m model) apply(op Op, key multihash.Multihash) {
	e := m[string(key)]
	e.queued = e.queued || op == Force || op == Once || op == Keep && e.flags&Kept == 0
	if op != Once {
		e.flags |= Kept
	}
	if op == Force || op == Once {
		e.flags |= Asked
	}
	m[string(key)] = e
}

func (m model) check(t *testing.T, s *Store) {
	t.Helper()
	require.NoError(t, s.Drain(t.Context()))
	state, snapshot := s.Cursors()[0].State(), s.Snapshot()
	defer snapshot.Release()
	stored := model{}
	var kept, queued [keyspace.Regions]int64
	var previous keyspace.Key
	require.NoError(t, snapshot.Each(t.Context(), keyspace.Prefix{}, 0, func(e Entry) error {
		if keyspace.Compare(previous, e.Key) >= 0 {
			return fmt.Errorf("%x is out of order", e.Position)
		}
		previous = e.Key
		region := e.Position.Region()
		stored[string(e.Hash)] = modelEntry{e.Flags, e.Stamp > state.Regions[region].Delivered}
		kept[region] += int64(e.Flags & Kept)
		queued[region] += liveAfter(e, state.Regions[region].Delivered)
		return nil
	}))
	require.Equal(t, m, stored)
	for region, r := range &state.Regions {
		if r.Kept != kept[region] || r.Queued != queued[region] {
			t.Fatalf("region %d counts %d kept and %d queued, and holds %d and %d", region, r.Kept, r.Queued, kept[region], queued[region])
		}
	}
}

func TestStoreAgreesWithAModel(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			virtualtime.Test(t, func(t *testing.T) { exercise(t, rand.New(rand.NewPCG(seed, 0))) })
		})
	}
}

func exercise(t *testing.T, random *rand.Rand) {
	const universe = 2000
	ctx, ds, want := t.Context(), faultyds.New(), model{}
	s := open(t, ds)
	defer func() { require.NoError(t, s.Close()) }()
	add := func() (added map[string]bool) {
		op, keys := Op(1+random.IntN(3)), make([]multihash.Multihash, 1+random.IntN(400))
		added = map[string]bool{}
		for i := range keys {
			keys[i] = testKey(random.IntN(universe))
			added[string(keys[i])] = true
			want.apply(op, keys[i])
		}
		require.NoError(t, s.Add(op, keys))
		require.NoError(t, s.Drain(ctx))
		return added
	}
	for range 50 {
		switch random.IntN(6) {
		case 0, 1:
			add()
		case 2: // deliver half of the regions, while more keys come
			var regions []int
			for region := random.IntN(2); region < keyspace.Regions; region += 2 {
				regions = append(regions, region)
			}
			claim := s.Cursors()[0].ClaimQueue(regions)
			require.NoError(t, claim.EachKey(ctx, func(key keyspace.Key) error {
				e := want[string(key.Hash)]
				require.True(t, e.queued)
				want[string(key.Hash)] = modelEntry{flags: e.flags}
				return nil
			}))
			add()
			claim.Confirm(nil)
		case 3: // walk a random subset, while more keys come
			walk, err := s.BeginWalk(ctx, 30+random.IntN(300))
			require.NoError(t, err)
			seen := add()
			for range universe {
				key := testKey(random.IntN(universe))
				seen[string(key)] = true
				want.apply(Keep, key)
				require.NoError(t, walk.Add(ctx, key))
			}
			spare := random.IntN(2) == 0
			require.NoError(t, walk.Complete(ctx, func(Entry) bool { return spare }))
			walk.End()
			for key, e := range want {
				switch {
				case seen[key] && e.flags&Kept != 0:
				case spare && e.flags&Asked != 0:
					want[key] = modelEntry{Asked, e.queued}
				default:
					delete(want, key)
				}
			}
		case 4:
			require.NoError(t, s.Close())
			s = open(t, ds)
		case 5:
			time.Sleep(2 * upkeepDelay)
		}
		want.check(t, s)
	}

	time.Sleep(time.Minute)
	require.Empty(t, ds.Contents(scrapPrefix))
	parts := 0
	snapshot := s.Snapshot()
	defer snapshot.Release()
	for _, r := range snapshot.runs {
		parts += len(r.pages) + 1
	}
	require.Len(t, ds.Contents("/run/"), parts, "merged runs were left behind")
}

func TestUnchangedWalkWritesNothingAndIndexIsSmall(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		const keys = 30_000
		time.Sleep(time.Until(stampEpoch.AddDate(10, 0, 0)))
		ds := faultyds.New()
		s := open(t, ds)
		defer func() { require.NoError(t, s.Close()) }()
		walkAll := func() int {
			walk, err := s.BeginWalk(t.Context(), 1000)
			require.NoError(t, err)
			for i := range keys {
				require.NoError(t, walk.Add(t.Context(), testKey(i)))
				if i%1000 == 0 {
					time.Sleep(24 * time.Hour) // stamps far apart take the most room
				}
			}
			require.NoError(t, walk.Complete(t.Context(), func(Entry) bool { return true }))
			walk.End()
			time.Sleep(time.Minute)
			written, _ := ds.Writes()
			return written
		}
		require.Equal(t, walkAll(), walkAll())

		size := 0
		for key, value := range ds.Contents("/") {
			size += len(key.String()) + len(value)
		}
		require.LessOrEqual(t, size, 48*keys)
	})
}

func decodePage(page []byte) (entries []Entry, err error) {
	for decoder := (pageDecoder{rest: page}); !decoder.ended(); {
		var e Entry
		if err := decoder.next(&e); err != nil {
			return nil, err
		}
		entries = append(entries, e)
	}
	return entries, nil
}

func FuzzDecodePage(f *testing.F) {
	first := Entry{keyspace.NewKey(testKey(1)), 1 << 30, Kept}
	f.Add(appendEntry(appendEntry(nil, first, 0), Entry{keyspace.NewKey([]byte{1}), 7, Asked}, first.Stamp))
	f.Add([]byte{1, 2, 3, 4, 5, 6, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, page []byte) {
		entries, err := decodePage(page)
		skipped, skipErr := (&pageDecoder{rest: page}).skipTo(keyspace.Prefix{}.Last())
		require.Equal(t, err, skipErr)
		if err != nil {
			return
		}
		require.Len(t, entries, skipped)
		var again []byte
		var stamp uint64
		for _, e := range entries {
			require.NoError(t, ValidateKey(e.Hash))
			again, stamp = appendEntry(again, e, stamp), e.Stamp
		}
		decoded, err := decodePage(again)
		require.NoError(t, err)
		require.Equal(t, entries, decoded)
	})
}

func FuzzDecodeDirectory(f *testing.F) {
	f.Add((&run{entries: 200, bytes: 9000, pages: []pageInfo{{1 << 20, 5, 0}, {1 << 60, 9, 190}}}).encodeDirectory())
	f.Add([]byte{0xff})
	f.Fuzz(func(t *testing.T, body []byte) {
		r, err := decodeDirectory(1, body)
		if err != nil {
			return
		}
		again, err := decodeDirectory(1, r.encodeDirectory())
		require.NoError(t, err)
		require.Equal(t, r, again)
	})
}

func FuzzDecodeRequests(f *testing.F) {
	f.Add(append([]byte{byte(Once), 34}, testKey(1)...))
	f.Add([]byte{byte(Keep), 200, 1})
	f.Fuzz(func(t *testing.T, body []byte) {
		requests, err := decodeRequests(nil, body)
		if err != nil {
			return
		}
		again := []byte{}
		for _, r := range requests {
			require.NoError(t, ValidateKey(r.Hash))
			again = append(append(again, byte(r.op), byte(len(r.Hash))), r.Hash...)
		}
		require.Equal(t, string(body), string(again))
	})
}
