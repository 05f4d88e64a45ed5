package provider_test

import (
	"context"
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
