package index

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/faultyds"
	"herald/internal/testkit/virtualtime"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

func testKey(i int) multihash.Multihash {
	key, _ := multihash.Sum(binary.AppendUvarint(nil, uint64(i)), multihash.SHA2_256, -1)
	return key
}

// Destinations a and b share the default strategy, and c has its own.
const destinations = 3

func open(t *testing.T, ds *faultyds.Datastore) *Index {
	t.Helper()
	x, err := Open(t.Context(), ds, Options{
		Destinations: []Destination{{ID: "a"}, {ID: "b"}, {ID: "c", Strategy: 1}}, Strategies: []string{"first", "second"}, Now: time.Now,
	})
	require.NoError(t, err)
	<-x.Ready()
	return x
}

// model is what the index should hold for each destination, kept the obvious way.
type model map[modelKey]modelEntry

type modelKey struct {
	destination int
	key         string
}

type modelEntry struct {
	flags  progress.Flags
	queued bool
}

func (m model) apply(op Op, key multihash.Multihash, to ...int) {
	if to == nil {
		to = []int{0, 1, 2}
	}
	for _, destination := range to {
		e := m[modelKey{destination, string(key)}]
		e.queued = e.queued || op != Keep || e.flags&progress.Kept == 0
		if op != Once {
			e.flags |= progress.Kept
		}
		if op == Force || op == Once {
			e.flags |= progress.Asked
		}
		m[modelKey{destination, string(key)}] = e
	}
}

func (m model) check(t *testing.T, x *Index) {
	t.Helper()
	require.NoError(t, x.Drain(t.Context()))
	stored := model{}
	for destination, cursor := range x.Cursors() {
		state, snapshot := cursor.Progress(), cursor.Snapshot()
		var counted, held progress.Counts
		var previous keyspace.Key
		require.NoError(t, snapshot.Each(t.Context(), keyspace.Prefix{}, 0, func(e progress.Entry) error {
			if keyspace.Compare(previous, e.Key) >= 0 {
				return fmt.Errorf("%x is out of order", e.Position)
			}
			previous = e.Key
			delivered, count := state.Regions[e.Position.Region()].Delivered, &held.Regions[e.Position.Region()]
			stored[modelKey{destination, string(e.Hash)}] = modelEntry{e.Flags, e.Seq > delivered}
			if count.Queued += liveAfter(e.Standing, delivered); e.Kept() {
				count.Kept++
			} else {
				count.Passing++
			}
			return nil
		}))
		snapshot.Release()
		cursor.Count(&counted)
		require.Equal(t, held.Regions, counted.Regions)
	}
	if !maps.Equal(m, stored) {
		require.Equal(t, m, stored)
	}
}

func TestIndexAgreesWithAModel(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			virtualtime.Test(t, func(t *testing.T) { exercise(t, rand.New(rand.NewPCG(seed, 0))) })
		})
	}
}

func exercise(t *testing.T, random *rand.Rand) {
	const universe = 1000
	ctx, ds, want := t.Context(), faultyds.New(), model{}
	x := open(t, ds)
	defer func() { require.NoError(t, x.Close()) }()
	strategies := [][]int{1: {0, 1}, 2: {2}, 3: {0, 1, 2}}
	seen := map[modelKey]bool{}
	note := func(op Op, key multihash.Multihash, to []int) {
		want.apply(op, key, to...)
		for _, destination := range to {
			seen[modelKey{destination, string(key)}] = seen[modelKey{destination, string(key)}] || op != Once
		}
	}
	add := func() {
		op, keys, set := []Op{Keep, Force, Once, Renew}[random.IntN(4)], make([]multihash.Multihash, 1+random.IntN(200)), 1+random.IntN(3)
		audience, to := x.Audience(uint64(set)), strategies[set]
		if op == Once && random.IntN(2) == 0 {
			to = []int{random.IntN(destinations)}
			audience = x.Cursors()[to[0]].Audience()
		}
		for i := range keys {
			keys[i] = testKey(random.IntN(universe))
			note(op, keys[i], to)
		}
		require.NoError(t, x.Add(op, audience, keys))
		require.NoError(t, x.Drain(ctx))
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
			destination := random.IntN(destinations)
			cursor := x.Cursors()[destination]
			claim, update := cursor.Claim(regions), progress.Update{Regions: map[int]progress.Region{}}
			state := cursor.Progress()
			for _, region := range regions {
				update.Regions[region] = progress.Region{Delivered: claim.Seq}
				require.NoError(t, claim.Each(ctx, keyspace.Region(region), state.Regions[region].Delivered+1, func(e progress.Entry) error {
					key := modelKey{destination, string(e.Hash)}
					require.True(t, want[key].queued)
					want[key] = modelEntry{flags: want[key].flags}
					return nil
				}))
			}
			add()
			cursor.Update(update)
			claim.Release()
		case 3: // walk a random subset, while more keys come
			walk, err := x.BeginWalk(ctx, 30+random.IntN(100))
			require.NoError(t, err)
			if random.IntN(2) == 0 {
				require.NoError(t, walk.Summarize(ctx, random.IntN(2)))
			}
			clear(seen)
			add()
			for again, stream := true, random.Uint64(); again; again = walk.Differs() {
				random := rand.New(rand.NewPCG(stream, 0))
				for range universe {
					key, set := testKey(random.IntN(universe)), 1+random.IntN(3)
					note(Keep, key, strategies[set])
					require.NoError(t, walk.Add(ctx, key, x.Audience(uint64(set))))
				}
			}
			needed := random.IntN(2) == 0
			require.NoError(t, walk.Finish(ctx, wholeWalk(needed)))
			walk.End()
			for key, e := range want {
				switch {
				case seen[key]:
				case needed && e.flags&progress.Asked != 0:
					want[key] = modelEntry{progress.Asked, e.queued}
				default:
					delete(want, key)
				}
			}
		case 4:
			require.NoError(t, x.Close())
			x = open(t, ds)
		case 5:
			time.Sleep(2 * upkeepDelay)
		}
		want.check(t, x)
	}

	time.Sleep(time.Minute)
	require.Empty(t, ds.Contents(obsoletePrefix))
	parts := 0
	snapshot := x.Snapshot()
	defer snapshot.Release()
	for _, r := range snapshot.runs {
		parts += len(r.pages) + 1
	}
	require.Len(t, ds.Contents("/run/"), parts, "merged runs were left behind")
}

func wholeWalk(needed bool) Ending {
	return Ending{Whole: true, Gone: func(multihash.Multihash, int) bool { return true }, Needed: func(*Entry) bool { return needed }}
}

func TestUnchangedWalkWritesNothingAndIndexIsSmall(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		const keys = 30_000
		time.Sleep(time.Until(progress.SeqTime(0).AddDate(10, 0, 0)))
		ds := faultyds.New()
		x := open(t, ds)
		defer func() { require.NoError(t, x.Close()) }()
		walkAll := func() int {
			walk, err := x.BeginWalk(t.Context(), 1000)
			require.NoError(t, err)
			for i := range keys {
				require.NoError(t, walk.Add(t.Context(), testKey(i), Everyone))
				if i%1000 == 0 {
					time.Sleep(24 * time.Hour) // sequence numbers far apart take the most room
				}
			}
			require.NoError(t, walk.Finish(t.Context(), wholeWalk(true)))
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

func TestKeysOfAnUnknownStrategyStayInDoubtUntilAWholeWalk(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		ds := faultyds.New()
		run := func(strategy string, whole bool) (unknown bool) {
			x, err := Open(t.Context(), ds, Options{Strategies: []string{strategy}, Now: time.Now})
			require.NoError(t, err)
			defer func() { require.NoError(t, x.Close()) }()
			<-x.Ready()
			unknown = x.Summary().StrategyUnknown
			walk, err := x.BeginWalk(t.Context(), 10)
			require.NoError(t, err)
			defer walk.End()
			require.NoError(t, walk.Add(t.Context(), testKey(0), Everyone))
			ending := wholeWalk(true)
			ending.Whole = whole
			require.NoError(t, walk.Finish(t.Context(), ending))
			if strategy == "" { // as release 0.1 stored it
				require.NoError(t, walk.locked(func() error {
					next := x.manifest
					next.Views = nil
					return x.commit(t.Context(), next, x.runs, nil, nil)
				}))
			}
			return unknown
		}
		run("", true)
		require.True(t, run("pinned", false))
		require.True(t, run("pinned", true), "a restart does not stand for the walk")
		require.False(t, run("pinned", true))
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
	first := &Entry{Key: keyspace.NewKey(testKey(1)), Standing: progress.Standing{Seq: 1 << 30, Flags: progress.Kept}}
	f.Add(appendEntry(appendEntry(nil, first, 0), &Entry{keyspace.NewKey([]byte{1}), progress.Standing{Seq: 7}, "\x02\x04"}, first.Seq))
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
		var seq uint64
		for _, e := range entries {
			require.NoError(t, ValidateKey(e.Hash))
			again, seq = appendEntry(again, &e, seq), e.Seq
			require.GreaterOrEqual(t, e.Newest(), e.in(1).Seq)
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
	f.Add(appendRequest(nil, Keep, 6, testKey(1)))
	f.Add([]byte{byte(Keep), 200, 1})
	f.Fuzz(func(t *testing.T, body []byte) {
		requests, err := decodeRequests(nil, body)
		if err != nil {
			return
		}
		again := []byte{}
		for _, r := range requests {
			require.NoError(t, ValidateKey(r.Hash))
			again = appendRequest(again, r.op, r.audience, r.Hash)
		}
		decoded, err := decodeRequests(nil, again)
		require.NoError(t, err)
		require.Equal(t, requests, decoded)
	})
}
