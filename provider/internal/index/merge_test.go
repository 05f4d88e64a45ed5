package index

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/faultyds"
	"herald/internal/testkit/virtualtime"
)

// withUnmergedRuns returns a store that has a run of each size, and merges none.
func withUnmergedRuns(t *testing.T, ds *faultyds.Datastore, sizes ...int) (*Store, model) {
	s, want := open(t, ds), model{}
	s.writeMu.Lock()
	s.closing = true
	s.writeMu.Unlock()
	for _, size := range sizes {
		keys := make([]multihash.Multihash, size)
		for i := range keys {
			keys[i] = testKey(len(want))
			want.apply(Keep, keys[i])
		}
		require.NoError(t, s.Add(Keep, keys))
		require.NoError(t, s.Drain(t.Context()))
	}
	require.Equal(t, sizes, settledRunSizes(s))
	return s, want
}

func settledRunSizes(s *Store) (sizes []int) {
	synctest.Wait()
	snapshot := s.Snapshot()
	defer snapshot.Release()
	for _, r := range snapshot.runs {
		sizes = append(sizes, r.entries)
	}
	return sizes
}

func TestRestartMergesRunsBehindASmallOne(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		ds := faultyds.New()
		s, want := withUnmergedRuns(t, ds, 2000, 100, 100, 100, 1)
		require.NoError(t, s.Close())

		s = open(t, ds)
		defer func() { require.NoError(t, s.Close()) }()
		require.Equal(t, []int{2000, 301}, settledRunSizes(s))
		want.check(t, s)
	})
}

func TestAMergeUnderWayStrandsNoOlderRuns(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		s, want := withUnmergedRuns(t, faultyds.New(), 100, 100, 100, 50, 20, 20)
		defer func() { require.NoError(t, s.Close()) }()

		s.writeMu.Lock()
		s.closing, s.runs[3].merging = false, true
		s.startMerges()
		s.writeMu.Unlock()
		require.Equal(t, []int{300, 50, 40}, settledRunSizes(s))
		want.check(t, s)
	})
}

func TestAFailedMergeIsNotTriedAgainWithEachNewKey(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		ds := faultyds.New()
		s, want := withUnmergedRuns(t, ds, 100, 100)
		defer func() { require.NoError(t, s.Close()) }()

		ds.SetFull(true)
		s.writeMu.Lock()
		s.closing = false
		s.startMerges()
		s.writeMu.Unlock()
		require.Equal(t, []int{100, 100}, settledRunSizes(s))

		ds.SetFull(false)
		want.apply(Keep, testKey(200))
		require.NoError(t, s.Add(Keep, []multihash.Multihash{testKey(200)}))
		want.check(t, s)
		require.Equal(t, []int{100, 100, 1}, settledRunSizes(s))

		time.Sleep(mergeRetryDelay)
		require.Equal(t, []int{201}, settledRunSizes(s))
		want.check(t, s)
	})
}
