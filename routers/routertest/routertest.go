// Package routertest is the conformance suite that every router type passes.
package routertest

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/routers"
)

// patience tells a call that hangs from one on a busy machine.
const patience = 20 * time.Second

// Subject is a router, and what the servers behind it know.
type Subject struct {
	// Open starts the router, once for each check. The suite closes it. Start
	// the servers beforehand, or their goroutines count as the router's.
	Open func(t *testing.T) routers.Router
	// Methods are those to check.
	Methods []configschema.Method
	// Providers are all who provide Key; give three or more.
	Key       cid.Cid
	Providers []peer.ID
	// Peer, if set, can be found.
	Peer peer.ID
	// Abstains tells that writes return routing.ErrNotSupported.
	Abstains bool
}

// Run checks answers, count, cancellation, that channels close, and that Close
// can be repeated and leaves no goroutine.
func Run(t *testing.T, s Subject) {
	checks := []struct {
		name   string
		method configschema.Method
		run    func(*testing.T, context.Context, routers.Router)
	}{
		{"providers", configschema.FindProviders, s.findsProviders},
		{"abandoned channel", configschema.FindProviders, s.survivesAbandonedChannel},
		{"peers", configschema.FindPeers, s.findsPeer},
		{"unknown name", configschema.GetIPNS, s.missesUnknownName},
		{"put", configschema.PutIPNS, s.storesName},
		{"provide", configschema.Provide, s.provides},
		{"cancellation", "", s.stopsWhenCancelled},
		{"calls after Close", "", s.returnsAfterClose},
	}
	for _, check := range checks {
		if check.method != "" && !s.serves(check.method) {
			continue
		}
		t.Run(check.name, func(t *testing.T) {
			withoutLeaks(t, func() {
				// The context outlives the check for leaks, so that it hides none.
				ctx, cancel := context.WithTimeout(context.Background(), 3*patience)
				t.Cleanup(cancel)
				router := s.Open(t)
				defer func() {
					assert.NoError(t, router.Close())
					assert.NoError(t, router.Close(), "a second Close")
				}()
				require.NoError(t, router.Bootstrap(ctx))
				check.run(t, ctx, router)
			})
		})
	}
}

func (s Subject) serves(method configschema.Method) bool { return slices.Contains(s.Methods, method) }

func (s Subject) findsProviders(t *testing.T, ctx context.Context, router routers.Router) {
	ctx, failure := routers.WatchFailures(ctx)
	find := func(key cid.Cid, count int) (ids []peer.ID) {
		for _, info := range collect(t, router.FindProvidersAsync(ctx, key, count)) {
			ids = append(ids, info.ID)
		}
		return ids
	}
	for _, count := range []int{1, 2, 0, len(s.Providers) + 1} {
		found := find(s.Key, count)
		if count == 0 || count >= len(s.Providers) {
			assert.ElementsMatch(t, s.Providers, found, "count %d", count)
		} else {
			assert.Len(t, found, count)
			assert.Subset(t, s.Providers, found)
		}
	}
	assert.Empty(t, find(cidOf(t, "nobody has this"), 0))
	assert.NoError(t, failure())
}

func (s Subject) survivesAbandonedChannel(t *testing.T, ctx context.Context, router routers.Router) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	select {
	case <-router.FindProvidersAsync(ctx, s.Key, 0): // the rest is never read
	case <-time.After(patience):
		t.Error("no provider, and the channel stays open")
	}
}

func (s Subject) findsPeer(t *testing.T, ctx context.Context, router routers.Router) {
	if s.Peer != "" {
		info, err := router.FindPeer(ctx, s.Peer)
		require.NoError(t, err)
		assert.Equal(t, s.Peer, info.ID)
		assert.NotEmpty(t, info.Addrs)
	}
	unknown, _, _ := newName(t)
	_, err := router.FindPeer(ctx, unknown)
	assert.ErrorIs(t, err, routing.ErrNotFound)
}

func (s Subject) missesUnknownName(t *testing.T, ctx context.Context, router routers.Router) {
	_, key, _ := newName(t)
	_, err := router.GetValue(ctx, key)
	assert.ErrorIs(t, err, routing.ErrNotFound)
	if values, err := router.SearchValue(ctx, key); err == nil {
		assert.Empty(t, collect(t, values))
	} else {
		assert.ErrorIs(t, err, routing.ErrNotFound)
	}
}

func (s Subject) storesName(t *testing.T, ctx context.Context, router routers.Router) {
	_, key, value := newName(t)
	if !s.wrote(t, router.PutValue(ctx, key, value)) || !s.serves(configschema.GetIPNS) {
		return
	}
	got, err := router.GetValue(ctx, key)
	require.NoError(t, err)
	assert.Equal(t, value, got)
	values, err := router.SearchValue(ctx, key)
	require.NoError(t, err)
	assert.Equal(t, [][]byte{value}, collect(t, values))

	abandoned, cancel := context.WithCancel(ctx)
	defer cancel()
	_, err = router.SearchValue(abandoned, key) // never read
	assert.NoError(t, err)
}

func (s Subject) provides(t *testing.T, ctx context.Context, router routers.Router) {
	s.wrote(t, router.Provide(ctx, cidOf(t, "provided"), true))
}

func (s Subject) wrote(t *testing.T, err error) bool {
	if s.Abstains {
		assert.ErrorIs(t, err, routing.ErrNotSupported)
		return false
	}
	return assert.NoError(t, err)
}

func (s Subject) stopsWhenCancelled(t *testing.T, ctx context.Context, router routers.Router) {
	ctx, cancel := context.WithCancel(ctx)
	cancel()
	for method, err := range s.callAll(t, ctx, router) {
		assert.Error(t, err, "%s succeeded though cancelled", method)
	}
}

func (s Subject) returnsAfterClose(t *testing.T, ctx context.Context, router routers.Router) {
	require.NoError(t, router.Close())
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	s.callAll(t, ctx, router)
}

// callAll asks about new keys by each method, and fails if a call hangs.
func (s Subject) callAll(t *testing.T, ctx context.Context, router routers.Router) map[configschema.Method]error {
	_, key, value := newName(t)
	id, unknown, _ := newName(t)
	content := cidOf(t, key)
	results := map[configschema.Method]error{}
	for _, method := range s.Methods {
		done := make(chan error, 1)
		go func() {
			defer close(done)
			var err error
			switch method {
			case configschema.FindProviders:
				for range router.FindProvidersAsync(ctx, content, 0) {
				}
				return
			case configschema.FindPeers:
				_, err = router.FindPeer(ctx, id)
			case configschema.GetIPNS:
				_, err = router.GetValue(ctx, unknown)
			case configschema.PutIPNS:
				err = router.PutValue(ctx, key, value)
			case configschema.Provide:
				err = router.Provide(ctx, content, true)
			}
			done <- err
		}()
		for _, err := range collect(t, done) {
			results[method] = err
		}
	}
	return results
}

// collect reads a channel until it closes.
func collect[T any](t *testing.T, results <-chan T) (all []T) {
	t.Helper()
	timeout := time.After(patience)
	for {
		select {
		case result, open := <-results:
			if !open {
				return all
			}
			all = append(all, result)
		case <-timeout:
			t.Fatal("a call does not end, or its channel is never closed")
		}
	}
}
