package released

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
	"herald/provider"
)

const storeFile = "store.gob.zst"

// The keys of the stored provider, by what had happened to them. It had two
// destinations, "first" and "second".
var (
	adopted     = keys("adopted")      // taken over from another provider, and not sent since
	fresh       = keys("fresh")        // kept, and confirmed by both
	asked       = keys("asked")        // provided once, and confirmed by both
	halfSent    = keys("half sent")    // kept, and confirmed by the first alone
	askedQueued = keys("asked queued") // provided once, and confirmed by neither
	journaled   = keys("journaled")    // provided once, and only in the journal
)

func keys(group string) (hashes []multihash.Multihash) {
	for i := range 40 {
		hash, _ := multihash.Sum(fmt.Append(nil, group, i), multihash.SHA2_256, -1)
		hashes = append(hashes, hash)
	}
	return hashes
}

func walkOf(groups ...[]multihash.Multihash) provider.Walk {
	return func(_ context.Context, visit func(multihash.Multihash) error) error {
		for _, key := range slices.Concat(groups...) {
			if err := visit(key); err != nil {
				return err
			}
		}
		return nil
	}
}

// target confirms and notes all that it is sent, unless it is down.
type target struct {
	down atomic.Bool
	mu   sync.Mutex
	got  map[string]bool
}

func (d *target) Ready() error {
	if d.down.Load() {
		return errors.New("down")
	}
	return nil
}

func (d *target) Deliver(_ context.Context, batch provider.Batch) (provider.Receipt, error) {
	if err := d.Ready(); err != nil {
		return provider.Receipt{}, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.got == nil {
		d.got = map[string]bool{}
	}
	for _, key := range batch.Keys {
		d.got[string(key.Hash)] = true
	}
	return provider.Receipt{Records: len(batch.Keys), Holders: 1}, nil
}

// take returns the keys that came since the last call.
func (d *target) take() (hashes []multihash.Multihash) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for key := range d.got {
		hashes = append(hashes, multihash.Multihash(key))
	}
	clear(d.got)
	return hashes
}

func storeConfig(store datastore.Batching, first, second *target) provider.Config {
	config := provider.DefaultConfig()
	config.Datastore, config.Identity = store, "node"
	config.Destinations = []provider.Destination{
		{Name: "first", ID: "/first", Target: first},
		{Name: "second", ID: "/second", Target: second},
	}
	return config
}

// syncHook calls a function after each sync.
type syncHook struct {
	datastore.Batching
	synced func()
}

func (h syncHook) Sync(ctx context.Context, prefix datastore.Key) error {
	defer h.synced()
	return h.Batching.Sync(ctx, prefix)
}

func TestPinStore(t *testing.T) {
	pinning(t)
	virtualtime.Test(t, func(t *testing.T) {
		store, first, second := blobs{}.datastore(t), new(target), new(target)
		p, err := provider.New(t.Context(), storeConfig(store, first, second))
		require.NoError(t, err)
		require.NoError(t, p.Adopt(t.Context(), adopted...))
		p.Start(provider.Sources{Strategy: walkOf(adopted, fresh)})
		require.NoError(t, p.ProvideOnce(asked...))
		time.Sleep(10 * time.Second)
		second.down.Store(true)
		require.NoError(t, p.StartProviding(false, halfSent...))
		time.Sleep(10 * time.Second)
		first.down.Store(true)
		require.NoError(t, p.ProvideOnce(askedQueued...))
		time.Sleep(10 * time.Second)
		require.NoError(t, p.Close())
		require.ElementsMatch(t, slices.Concat(fresh, asked, halfSent), first.take())
		require.ElementsMatch(t, slices.Concat(fresh, asked), second.take())

		crashWithJournal(t, store).pin(t, storeFile)
	})
}

// crashWithJournal returns what a crash leaves once the last keys are accepted.
func crashWithJournal(t *testing.T, store datastore.Batching) blobs {
	var left atomic.Pointer[blobs]
	hooked := syncHook{store, func() {
		entries := dump(t, store)
		if slices.ContainsFunc(slices.Collect(maps.Keys(entries)), func(key string) bool { return strings.HasPrefix(key, "/journal/") }) {
			left.CompareAndSwap(nil, &entries)
		}
	}}
	p, err := provider.New(t.Context(), storeConfig(hooked, new(target), new(target)))
	require.NoError(t, err)
	require.NoError(t, p.ProvideOnce(journaled...))
	require.NoError(t, p.Sync(t.Context()))
	require.NoError(t, p.Close())
	require.NotNil(t, left.Load(), "no journal was written")
	return *left.Load()
}
