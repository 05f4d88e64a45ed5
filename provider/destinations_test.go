package provider_test

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/longtest"
	"herald/provider"
)

func TestKeysWaitForTheNetworkAndWaitSaysWhy(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.target.unready = errors.New("no peers")
		r.start()
		kept, once := makeKeys(0, 100), makeKeys(100, 10)
		r.add(kept)
		require.NoError(t, r.ProvideOnce(once...))
		err := r.wait()
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "main has not confirmed 110: no peers")
		require.ErrorContains(t, r.Announce(t.Context(), kept[0]), "main: no peers")
		require.Equal(t, "offline", r.Reports()[0].Stats.Connectivity.Status)

		r.stop()
		time.Sleep(100 * time.Hour)
		r.start()
		time.Sleep(time.Minute)
		require.Equal(t, provider.StateQueued, r.status(once[0]).State)
		r.target.set(func() { r.target.unready = nil })
		require.NoError(t, r.wait())
		r.target.requireSent(t, slices.Concat(kept, once))

		status := r.status(kept[0])
		require.Equal(t, provider.StateProvided, status.State)
		require.WithinDuration(t, time.Now(), status.Last, time.Minute)
		require.Equal(t, 3, status.Holders)
		time.Sleep(time.Until(status.Next) + time.Second)
		require.Equal(t, status.Next, r.status(kept[0]).Last)

		time.Sleep(interval)
		r.target.requireSent(t, kept)
	})
}

func TestWaitFailsForAKeyRemovedBeforeItWasSent(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		keys := makeKeys(0, 2000)
		r.target.unready, r.strategy = errors.New("no peers"), keys
		r.start()
		waited := make(chan error)
		go func() { waited <- r.wait(keys[0]) }()
		time.Sleep(time.Second)
		r.set(func() { r.strategy = keys[1:] })
		require.NoError(t, r.RefreshSchedule())
		time.Sleep(time.Second)
		r.target.set(func() { r.target.unready = nil })
		require.ErrorIs(t, <-waited, provider.ErrNotProvided)
	})
}

func TestAFailingDestinationHoldsUpNoOther(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		broken := &recorder{refuse: func(provider.Batch) error { panic("a bug in the target") }}
		stalled := &recorder{perKey: 1000 * time.Hour}
		optional := func() bool { return false }
		r.config.Destinations = append(r.config.Destinations,
			provider.Destination{Name: "broken", ID: "broken", Target: broken, Mandatory: optional},
			provider.Destination{Name: "stalled", ID: "stalled", Target: stalled, Mandatory: optional})
		keys := r.startWith(500)
		broken.set(func() { broken.refuse = func(provider.Batch) error { return errors.New("refused") } })
		time.Sleep(10 * time.Minute)
		report := r.Reports()[1]
		require.Equal(t, "refused", report.Problem)
		require.EqualValues(t, 500, report.Stats.Queues.PendingKeyProvides)
		broken.set(func() {
			require.Less(t, broken.batches, 50, "no back-off")
			broken.refuse = nil
		})
		time.Sleep(2 * time.Minute)
		broken.requireSent(t, keys)
	})
}

func TestABatchThatIsAlwaysRefusedHoldsUpNoOther(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.target.refuse = func(batch provider.Batch) error {
			if batch.Keys[0].Position.Region() < 16 {
				return errors.New("refused")
			}
			return nil
		}
		r.config.Workers, r.strategy = provider.Workers{Max: 1}, makeKeys(0, 1600)
		r.start()
		time.Sleep(time.Minute)
		require.InDelta(t, 1500, len(r.target.take()), 40)
	})
}

func TestRetryErrorSetsThePause(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.target.refuse = func(provider.Batch) error { return &provider.RetryError{Err: errors.New("later"), After: time.Hour} }
		r.strategy = makeKeys(0, 1)
		r.start()
		time.Sleep(time.Second)
		r.target.set(func() { r.target.refuse = nil })
		time.Sleep(59 * time.Minute)
		r.target.requireSent(t, nil)
		time.Sleep(2 * time.Minute)
		r.target.requireSent(t, r.strategy)
	})
}

func TestClearLeavesKeptKeysToTheirSlot(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.target.unready = errors.New("no peers")
		r.start()
		kept, once := makeKeys(0, 100), makeKeys(100, 10)
		r.add(kept)
		require.NoError(t, r.ProvideOnce(once...))
		waited := make(chan error)
		go func() { waited <- r.wait() }()
		time.Sleep(time.Second)

		require.Equal(t, 110, r.Clear())
		require.ErrorContains(t, <-waited, "cleared")
		r.target.set(func() { r.target.unready = nil })
		time.Sleep(time.Minute)
		r.target.requireSent(t, nil)
		require.Equal(t, provider.StateScheduled, r.status(kept[0]).State)
		require.Equal(t, provider.StateNotCovered, r.status(once[0]).State)

		require.NoError(t, r.wait(kept[0]))
		r.target.requireSent(t, kept[:1])
		time.Sleep(interval)
		r.target.requireSent(t, kept)
	})
}

func TestAddingAClearedOrAdoptedKeyQueuesIt(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.target.unready = errors.New("no peers")
		r.start()
		require.NoError(t, r.wait())
		keys := makeKeys(0, 200)
		r.add(keys[:100])
		require.Equal(t, 100, r.Clear())
		require.NoError(t, r.Adopt(t.Context(), keys[100:]...))
		r.target.set(func() { r.target.unready = nil })

		for _, sent := range [][]multihash.Multihash{keys[50:150], nil} {
			r.add(keys[50:150])
			require.NoError(t, r.wait())
			r.target.requireSent(t, sent)
		}
	})
}

func TestWaitCoversRecordsThatHaveLapsed(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		keys := r.startWith(300)
		r.stop()
		time.Sleep(49 * time.Hour)
		r.target.unready = errors.New("no peers")
		r.start()
		require.ErrorContains(t, r.wait(), "main has not confirmed 300: no peers")
		r.target.set(func() { r.target.unready = nil })
		require.NoError(t, r.wait())
		r.target.requireSent(t, keys)
	})
}

func TestABadKeyIsRefusedAndCostsOthersNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.start()
		good := makeKeys(0, 2)
		require.ErrorContains(t, r.ProvideOnce(good[0], make([]byte, 81), nil, good[1]), "81 bytes")
		require.NoError(t, r.wait())
		r.target.requireSent(t, good)
	})
}

// copier is a mirror that keeps the set as Sync's contract allows.
type copier struct {
	mu      sync.Mutex
	keys    map[string]bool
	stamp   uint64
	syncs   int
	removed int
}

func (c *copier) Sync(ctx context.Context, view provider.View) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.syncs++
	for key := range maps.Clone(c.keys) {
		if live, err := view.Contains(ctx, []multihash.Multihash{[]byte(key)}); err != nil {
			return err
		} else if !live[0] {
			delete(c.keys, key)
			c.removed++
		}
	}
	from := c.stamp
	c.stamp = view.Stamp() + 1
	return view.Each(ctx, from, func(key multihash.Multihash, _ uint64) error {
		c.keys[string(key)] = true
		return nil
	})
}

func (c *copier) counts() [3]int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return [3]int{len(c.keys), c.removed, c.syncs}
}

func TestANewMirrorIsNotHeldUpByAFailingWalk(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		mirror := &copier{keys: map[string]bool{}}
		r.config.Destinations = append(r.config.Destinations, provider.Destination{Name: "index", ID: "index", Mirror: mirror})
		r.walkErr = errors.New("a pin lacks a block")
		r.startWith(10)
		require.Equal(t, 10, mirror.counts()[0])
	})
}

func TestWithoutResumeAMirrorLosesNoKeyToOneFailedWalk(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		mirror := &copier{keys: map[string]bool{}}
		r.config.Destinations = append(r.config.Destinations, provider.Destination{Name: "index", ID: "index", Mirror: mirror})
		r.config.Resume = false
		keys := r.startWith(10)
		failWalksFor := func(d time.Duration, begin func()) {
			r.set(func() { r.strategy, r.walkErr = keys[:1], errors.New("the pins cannot be listed") })
			begin()
			time.Sleep(d)
			r.set(func() { r.strategy, r.walkErr = keys, nil })
			time.Sleep(time.Hour)
		}
		failWalksFor(time.Second, func() { r.stop(); r.start() })
		require.Zero(t, mirror.counts()[1], "the first walk failed")

		failWalksFor(10*time.Minute, func() {
			for key := range r.ds.Contents("/run/") {
				require.NoError(t, r.ds.Put(t.Context(), key, []byte("damaged")))
			}
			require.NoError(t, r.RefreshSchedule())
		})
		require.NotEmpty(t, r.ds.Contents("/aside/"))
		require.Zero(t, mirror.counts()[1], "the index was damaged")

		r.stop()
		r.set(func() { r.strategy, r.walkErr = makeKeys(0, 11), errors.New("a pin lacks a block") })
		r.start()
		time.Sleep(time.Hour)
		require.Equal(t, 11, mirror.counts()[0], "no walk is ever whole")
	})
}

func TestAMirrorHearsOnlyOfDifferences(t *testing.T) {
	longtest.Mark(t)
	inBubble(t, func(t *testing.T, r *rig) {
		mirror := &copier{keys: map[string]bool{}}
		r.config.Destinations = append(r.config.Destinations, provider.Destination{Name: "index", ID: "index", Mirror: mirror, SyncInterval: 10 * time.Hour})
		keys := r.startWith(100)
		r.add(makeKeys(100, 20))
		require.NoError(t, r.wait(), "Wait did not cut the sync interval short")
		time.Sleep(11 * time.Hour)
		settled := mirror.counts()
		require.Equal(t, 120, settled[0])
		time.Sleep(interval)
		require.Equal(t, settled, mirror.counts())

		r.set(func() { r.strategy = keys })
		require.NoError(t, r.RefreshSchedule())
		time.Sleep(time.Minute)
		require.Equal(t, [3]int{100, 20, settled[2] + 1}, mirror.counts())

		// An index that is being rebuilt must not look like a removal of all keys.
		r.stop()
		r.config.Resume, r.config.WalkBatchSize = false, 10
		r.start()
		require.NoError(t, r.wait())
		require.Equal(t, 20, mirror.counts()[1])
	})
}
