package provider_test

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/signal"
	"herald/provider"
)

func TestARefusalNeedsNoCause(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.strategy = makeKeys(0, 1)
		r.target.refuse = func(provider.Batch) error { return &provider.RefusedError{Keys: makeKeys(0, 1)} }
		r.start()
		require.ErrorContains(t, r.wait(), "refused")
	})
}

func TestAdoptedKeysGoOutOnlyIfTheStrategyCoversThem(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.config.Destinations[0].Mandatory = func() bool { return false } // so it is owed them
		adopted := makeKeys(0, 200)
		r.strategy = adopted[:20]
		r.open()
		// The plugin's first walk waits for the take-over in this way.
		r.Start(provider.Sources{Strategy: func(ctx context.Context, visit func(multihash.Multihash) error) error {
			signal.Sleep(ctx, time.Minute)
			return r.walk(&r.strategy)(ctx, visit)
		}})
		time.Sleep(time.Second)
		require.NoError(t, r.Adopt(t.Context(), adopted...))
		time.Sleep(3 * time.Minute)
		r.target.requireSent(t, adopted[:20])
	})
}

func TestRecordsWithoutAnAddressAreSentAgainOnceThereIsOne(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		var addrs []multiaddr.Multiaddr
		r.config.Destinations[0].Addrs = func() (present []multiaddr.Multiaddr) {
			r.set(func() { present = addrs })
			return present
		}
		keys := r.startWith(20)
		r.set(func() { addrs = []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/4001")} })
		require.NoError(t, r.wait())
		r.target.requireSent(t, keys)
	})
}

func TestOtherKeysDoNotBringARefusedOneBack(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		keys := r.startWith(3)
		bad := makeKeys(3, 1)
		var offers atomic.Int64
		r.target.set(func() {
			r.target.refuse = func(batch provider.Batch) error {
				if slices.ContainsFunc(batch.Keys, func(k provider.Key) bool { return slices.Equal(k.Hash, bad[0]) }) {
					offers.Add(1)
					return errors.New("451")
				}
				return nil
			}
		})
		r.add(bad)
		require.ErrorContains(t, r.wait(), "451")
		before := offers.Load()

		require.NoError(t, r.wait(keys[0]))
		r.set(func() { r.strategy = r.strategy[1:] })
		r.ContentRemoved()
		time.Sleep(10 * time.Second)
		require.Equal(t, before, offers.Load())
		require.Len(t, r.SetAside(), 1)

		r.set(func() { r.strategy = keys[1:] })
		r.ContentRemoved()
		time.Sleep(10 * time.Second)
		require.Empty(t, r.SetAside())
	})
}

func TestWaitNeedsAReceiptThoughItsDestinationBecomesOptional(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		var swapped atomic.Bool
		r.target.unready = errors.New("no peers")
		r.config.Destinations[0].Mandatory = func() bool { return !swapped.Load() }
		r.config.Destinations = append(r.config.Destinations, provider.Destination{Name: "other", ID: "other", Target: &recorder{}, Mandatory: swapped.Load})
		r.start()
		keys := makeKeys(0, 1)
		require.NoError(t, r.ProvideOnceTo("main", keys...))
		time.AfterFunc(time.Minute, func() { swapped.Store(true) })
		require.ErrorContains(t, r.wait(keys...), "no peers")
	})
}

func TestALongRemovalIsNoStall(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.startWith(1)
		r.stop()
		r.open()
		r.Start(provider.Sources{Strategy: r.walk(new([]multihash.Multihash)), EveryBlock: 1, Stored: func(ctx context.Context, _ multihash.Multihash) error {
			signal.Sleep(ctx, time.Hour)
			return provider.ErrNotStored
		}})
		time.Sleep(10 * time.Minute)
		require.True(t, r.Health().Walking)
		require.Empty(t, r.Health().WalkError)
	})
}
