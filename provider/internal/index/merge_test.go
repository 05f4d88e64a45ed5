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
func withUnmergedRuns(t *testing.T, ds *faultyds.Datastore, sizes ...int) (*Index, model) {
	x, want := open(t, ds), model{}
	x.writeMu.Lock()
	x.closing = true
	x.writeMu.Unlock()
	for _, size := range sizes {
		keys := make([]multihash.Multihash, size)
		for i := range keys {
			keys[i] = testKey(len(want) / destinations)
			want.apply(Keep, keys[i])
		}
		require.NoError(t, x.Add(Keep, Everyone, keys))
		require.NoError(t, x.Drain(t.Context()))
	}
	require.Equal(t, sizes, settledRunSizes(x))
	return x, want
}

func settledRunSizes(x *Index) (sizes []int) {
	synctest.Wait()
	snapshot := x.Snapshot()
	defer snapshot.Release()
	for _, r := range snapshot.runs {
		sizes = append(sizes, r.entries)
	}
	return sizes
}

func TestRestartMergesRunsBehindASmallOne(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		ds := faultyds.New()
		x, want := withUnmergedRuns(t, ds, 2000, 100, 100, 100, 1)
		require.NoError(t, x.Close())

		x = open(t, ds)
		defer func() { require.NoError(t, x.Close()) }()
		require.Equal(t, []int{2000, 301}, settledRunSizes(x))
		want.check(t, x)
	})
}

func TestAMergeUnderWayStrandsNoOlderRuns(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		x, want := withUnmergedRuns(t, faultyds.New(), 100, 100, 100, 50, 20, 20)
		defer func() { require.NoError(t, x.Close()) }()

		x.writeMu.Lock()
		x.closing, x.runs[3].merging = false, true
		x.startMerges()
		x.writeMu.Unlock()
		require.Equal(t, []int{300, 50, 40}, settledRunSizes(x))
		want.check(t, x)
	})
}

func TestAFailedMergeIsNotTriedAgainWithEachNewKey(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		ds := faultyds.New()
		x, want := withUnmergedRuns(t, ds, 100, 100)
		defer func() { require.NoError(t, x.Close()) }()

		ds.SetFull(true)
		x.writeMu.Lock()
		x.closing = false
		x.startMerges()
		x.writeMu.Unlock()
		require.Equal(t, []int{100, 100}, settledRunSizes(x))

		ds.SetFull(false)
		want.apply(Keep, testKey(200))
		require.NoError(t, x.Add(Keep, Everyone, []multihash.Multihash{testKey(200)}))
		want.check(t, x)
		require.Equal(t, []int{100, 100, 1}, settledRunSizes(x))

		time.Sleep(mergeRetryDelay)
		require.Equal(t, []int{201}, settledRunSizes(x))
		want.check(t, x)
	})
}
