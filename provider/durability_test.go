package provider_test

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/faultyds"
	"herald/provider"
)

// A crash is the datastore as some write left it: during intake, indexing,
// merging, walking or sending.
func TestACrashAfterAnyWriteLosesNoSyncedKey(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		type crash struct {
			ds     *faultyds.Datastore
			synced int
			at     time.Time
		}
		var crashes []crash
		var synced atomic.Int64
		r.ds.AfterWrite(func(crashed func() *faultyds.Datastore) {
			crashes = append(crashes, crash{crashed(), int(synced.Load()), time.Now()})
		})
		r.target.perKey, r.config.WalkBatchSize = 50*time.Millisecond, 100
		r.config.Workers = provider.Workers{Max: 2}
		r.start()
		random, keys := rand.New(rand.NewPCG(1, 0)), makeKeys(0, 600)
		for chunk := range slices.Chunk(keys, 60) {
			r.add(chunk[:30])
			require.NoError(t, r.ProvideOnce(chunk[30:]...))
			require.NoError(t, r.Sync(t.Context()))
			synced.Add(60)
			require.NoError(t, r.RefreshSchedule())
			time.Sleep(time.Duration(random.IntN(1500)) * time.Millisecond)
		}
		require.NoError(t, r.wait())
		r.stop()
		sentBefore := r.target.take()
		require.Greater(t, len(crashes), 50)

		r.target.perKey = 0
		for _, c := range crashes {
			r.ds = c.ds
			r.start()
			require.NoError(t, r.wait())
			r.stop()
			sentAfter := r.target.take()
			for _, key := range keys[:c.synced] {
				if sentAfter[string(key)] == nil && sentBefore[string(key)][0].After(c.at) {
					t.Fatalf("%s was lost by a crash at %s", key, c.at)
				}
			}
		}
	})
}

func TestKeysCostNoSyncEach(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.open()
		for _, key := range makeKeys(0, 1000) {
			require.NoError(t, r.ProvideOnce(key))
			time.Sleep(time.Millisecond)
		}
		time.Sleep(100 * time.Millisecond)
		_, syncs := r.ds.Writes()
		require.Less(t, syncs, 15)

		// All are durable by now, without a call of Sync or Close.
		crashed := faultyds.New()
		for key, value := range r.ds.Contents("/") {
			require.NoError(t, crashed.Put(t.Context(), key, value))
		}
		require.Equal(t, 1000, countQueued(t, crashed))
	})
}

func TestAHiddenDestinationConfirmsNothingForAHandOver(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		own := &recorder{}
		r.config.Destinations = append(r.config.Destinations, provider.Destination{Name: "own", ID: "own", Target: own, Hidden: true})
		r.target.unready = errors.New("no peers")
		r.start()
		keys := makeKeys(0, 10)
		require.NoError(t, r.ProvideOnce(keys...))
		time.Sleep(time.Minute)
		own.requireSent(t, keys)
		r.stop()
		require.Equal(t, len(keys), countQueued(t, r.ds))
	})
}

func countQueued(t *testing.T, ds datastore.Batching) (queued int) {
	t.Helper()
	require.NoError(t, provider.EachQueued(t.Context(), ds, nil, func(multihash.Multihash, bool) error {
		queued++
		return nil
	}))
	return queued
}

func TestAFullDiskIsReportedAndRecoveredFrom(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.config.Interval = 10 * time.Minute
		old := r.startWith(100)
		r.ds.SetFull(true)
		keys := makeKeys(100, 100)
		require.NoError(t, r.ProvideOnce(keys...))
		require.ErrorIs(t, r.Sync(t.Context()), syscall.ENOSPC)
		time.Sleep(time.Minute)
		require.Contains(t, r.Health().StoreError, "no space left on device")

		time.Sleep(r.config.Interval)
		r.target.requireSent(t, old)

		r.ds.SetFull(false)
		time.Sleep(r.config.Interval)
		require.Empty(t, r.Health().StoreError)
		r.target.requireSent(t, slices.Concat(old, keys))
	})
}

func TestKeysTurnedAwayOnAFullDiskAreFoundByAWalk(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.startWith(1)
		r.ds.SetFull(true)
		filler, late := slices.Repeat([]multihash.Multihash{make([]byte, 80)}, 110_000), makeKeys(1, 1)
		require.ErrorIs(t, r.ProvideOnce(filler...), syscall.ENOSPC)
		r.set(func() { r.strategy = late })
		require.ErrorIs(t, r.StartProviding(false, late...), syscall.ENOSPC)
		r.ds.SetFull(false)
		time.Sleep(time.Minute)
		r.target.requireSent(t, append(late, filler[0]))
	})
}

func TestDamageIsSetAsideAndRebuiltFromTheStrategy(t *testing.T) {
	for _, c := range []struct {
		name, prefix string
		running      bool
	}{
		{"manifest", "/manifest", false}, {"runs", "/run/", false}, {"runs in use", "/run/", true},
		{"progress", "/progress/", false}, {"journal", "/journal/", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, r *rig) {
				keys := r.startWith(500)
				time.Sleep(time.Minute)
				if c.name == "journal" {
					keys = makeKeys(500, 10)
					r.add(keys)
				}
				if !c.running {
					r.stop()
				}
				damaged := r.ds.Contents(c.prefix)
				require.NotEmpty(t, damaged)
				for key, value := range damaged {
					require.NoError(t, r.ds.Put(t.Context(), key, append([]byte("x"), value...)))
				}
				if c.running {
					require.NoError(t, r.RefreshSchedule())
				} else {
					r.start()
				}
				time.Sleep(time.Minute)
				r.target.requireSent(t, keys)
				require.Equal(t, provider.Health{LastWalk: r.Health().LastWalk, IndexBytes: r.Health().IndexBytes}, r.Health())
				if c.name != "progress" {
					require.NotEmpty(t, r.ds.Contents("/aside/"))
				}
			})
		})
	}
}

func TestAnotherFormatVersionIsRefusedUntouched(t *testing.T) {
	config, ds := provider.DefaultConfig(), faultyds.New()
	config.Datastore = ds
	require.NoError(t, ds.Put(t.Context(), provider.VersionKey, []byte("3")))
	_, err := provider.New(t.Context(), config)
	require.ErrorContains(t, err, `format version "3"`)
	require.Equal(t, map[datastore.Key][]byte{provider.VersionKey: []byte("3")}, ds.Contents("/"))
}
