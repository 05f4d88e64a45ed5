package released

import (
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
	"herald/provider"
)

// upgrades are the ways in which today's code opens a released store.
var upgrades = map[string]func(*provider.Config){
	"as the release did": func(*provider.Config) {},
	"with addresses": func(config *provider.Config) {
		for i := range config.Destinations {
			config.Destinations[i].Addrs = func() []multiaddr.Multiaddr {
				return []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/4001")}
			}
		}
	},
}

func TestStoreOpensWholeAndRepeatsNothingFresh(t *testing.T) {
	forEachRelease(t, func(t *testing.T, dir string) {
		for name, configure := range upgrades {
			t.Run(name, func(t *testing.T) {
				virtualtime.Test(t, func(t *testing.T) { checkStore(t, readBlobs(t, dir, storeFile).datastore(t), configure) })
			})
		}
	})
}

func checkStore(t *testing.T, store datastore.Batching, configure func(*provider.Config)) {
	// Each bubble starts at the same time, and the store was written in its first 30 seconds.
	time.Sleep(time.Minute)
	first, second := new(target), new(target)
	config := storeConfig(store, first, second)
	configure(&config)
	start := func() *provider.Provider {
		p, err := provider.New(t.Context(), config)
		require.NoError(t, err)
		t.Cleanup(func() { _ = p.Close() })
		p.Start(provider.Sources{Strategy: walkOf(adopted, fresh, halfSent)})
		require.NoError(t, p.Wait(t.Context(), nil, nil))
		time.Sleep(time.Minute)
		return p
	}

	p := start()
	assert.ElementsMatch(t, slices.Concat(askedQueued, journaled), first.take())
	assert.ElementsMatch(t, slices.Concat(askedQueued, journaled, halfSent), second.take())
	assertState(t, p, provider.StateProvided, slices.Concat(fresh, asked, halfSent, askedQueued, journaled))
	assertState(t, p, provider.StateScheduled, adopted)
	require.NoError(t, p.Close())

	start()
	assert.Empty(t, slices.Concat(first.take(), second.take()), "sent after a second start")

	time.Sleep(config.Interval + config.Interval/32)
	for _, destination := range []*target{first, second} {
		assert.ElementsMatch(t, slices.Concat(adopted, fresh, halfSent), destination.take(), "sent in the next interval")
	}
}

func assertState(t *testing.T, p *provider.Provider, want provider.State, keys []multihash.Multihash) {
	t.Helper()
	statuses, err := p.Status(t.Context(), keys)
	require.NoError(t, err)
	states := map[provider.State]int{}
	for _, status := range slices.Concat(statuses...) {
		states[status.State]++
	}
	assert.Equal(t, map[provider.State]int{want: 2 * len(keys)}, states)
}
