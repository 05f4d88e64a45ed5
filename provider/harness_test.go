package provider_test

import (
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/signal"
	"herald/internal/testkit/faultyds"
	"herald/internal/testkit/virtualtime"
	"herald/provider"
)

const (
	interval = 22 * time.Hour
	margin   = interval / 64
)

// recorder is a target that notes what it is sent, and when.
type recorder struct {
	mu      sync.Mutex
	sent    map[string][]time.Time
	order   []string
	unready error
	refuse  func(provider.Batch) error
	perKey  time.Duration
	ttl     time.Duration
	batches int
}

func (r *recorder) set(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

func (r *recorder) Ready() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.unready
}

func (r *recorder) Deliver(ctx context.Context, batch provider.Batch) (provider.Receipt, error) {
	r.mu.Lock()
	r.batches++
	refuse, took := r.refuse, r.perKey*time.Duration(len(batch.Keys))
	r.mu.Unlock()
	if refuse != nil {
		if err := refuse(batch); err != nil {
			return provider.Receipt{}, err
		}
	}
	if !signal.Sleep(ctx, took) {
		return provider.Receipt{}, ctx.Err()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sent == nil {
		r.sent = map[string][]time.Time{}
	}
	for _, key := range batch.Keys {
		r.sent[string(key.Hash)] = append(r.sent[string(key.Hash)], time.Now())
		r.order = append(r.order, string(key.Hash))
	}
	return provider.Receipt{Records: 3 * len(batch.Keys), Holders: 3, TTL: r.ttl}, nil
}

// take returns what was sent since the last call.
func (r *recorder) take() map[string][]time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	sent := r.sent
	r.sent, r.order, r.batches = nil, nil, 0
	return sent
}

// requireSent checks that exactly these keys were sent since the last take.
func (r *recorder) requireSent(t *testing.T, keys []multihash.Multihash) {
	t.Helper()
	sent := r.take()
	for _, key := range keys {
		if sent[string(key)] == nil {
			t.Fatalf("%s was not sent; %d others were", key, len(sent))
		}
	}
	require.Equal(t, len(keys), len(sent), "other keys were sent too") //nolint:testifylint // Len would print them all
}

// rig is a provider on a recorder, with a strategy that the test controls.
type rig struct {
	*provider.Provider
	t      *testing.T
	ds     *faultyds.Datastore
	config provider.Config
	target *recorder

	mu       sync.Mutex
	strategy []multihash.Multihash
	roots    []multihash.Multihash
	walkErr  error
	skew     time.Duration
}

// inBubble runs a test in virtual time. It has to call start.
func inBubble(t *testing.T, test func(*testing.T, *rig)) {
	t.Helper()
	virtualtime.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC)))
		r := &rig{t: t, ds: faultyds.New(), config: provider.DefaultConfig(), target: &recorder{}}
		r.config.Destinations = []provider.Destination{{Name: "main", ID: "main", Target: r.target}}
		r.config.Now = func() time.Time {
			r.mu.Lock()
			defer r.mu.Unlock()
			return time.Now().Add(r.skew)
		}
		defer r.stop()
		test(t, r)
	})
}

func (r *rig) set(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

func (r *rig) walk(keys *[]multihash.Multihash) provider.Walk {
	return func(_ context.Context, visit func(multihash.Multihash) error) error {
		r.mu.Lock()
		walked, result := slices.Clone(*keys), r.walkErr
		r.mu.Unlock()
		for _, key := range walked {
			if err := visit(key); err != nil {
				return err
			}
		}
		return result
	}
}

func (r *rig) open() {
	r.t.Helper()
	r.config.Datastore = r.ds
	var err error
	r.Provider, err = provider.New(r.t.Context(), r.config)
	require.NoError(r.t, err)
}

func (r *rig) run() {
	r.Start(provider.Sources{Strategy: r.walk(&r.strategy), Roots: r.walk(&r.roots)})
}

func (r *rig) start() {
	r.t.Helper()
	r.open()
	r.run()
}

func (r *rig) stop() {
	r.t.Helper()
	if r.Provider != nil {
		require.NoError(r.t, r.Close())
	}
}

// add does what Kubo does for new blocks.
func (r *rig) add(keys []multihash.Multihash) {
	r.t.Helper()
	r.set(func() { r.strategy = append(r.strategy, keys...) })
	require.NoError(r.t, r.StartProviding(false, keys...))
}

func (r *rig) wait(keys ...multihash.Multihash) error {
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Hour)
	defer cancel()
	return r.Wait(ctx, keys, nil)
}

// startWith starts a provider that has announced count keys.
func (r *rig) startWith(count int) []multihash.Multihash {
	r.t.Helper()
	keys := makeKeys(0, count)
	r.strategy = slices.Clone(keys)
	r.start()
	require.NoError(r.t, r.wait())
	r.target.requireSent(r.t, keys)
	return keys
}

func (r *rig) status(key multihash.Multihash) provider.KeyStatus {
	r.t.Helper()
	statuses, err := r.Status(r.t.Context(), []multihash.Multihash{key})
	require.NoError(r.t, err)
	return statuses[0][0]
}

func makeKeys(from, count int) []multihash.Multihash {
	keys := make([]multihash.Multihash, count)
	for i := range keys {
		keys[i], _ = multihash.Sum(binary.AppendUvarint(nil, uint64(from+i)), multihash.SHA2_256, -1)
	}
	return keys
}

func requireNoLongWait(t *testing.T, sent map[string][]time.Time, keys []multihash.Multihash, from time.Time, limit time.Duration) {
	t.Helper()
	for _, key := range keys {
		previous := from
		for _, at := range append(sent[string(key)], time.Now()) {
			if at.Sub(previous) > limit {
				t.Fatalf("%s waited %s", key, at.Sub(previous))
			}
			previous = at
		}
	}
}
