package dht

import (
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testswarm"
	"herald/routers"
	"herald/routers/routertest"
)

// lookUps are the three ways to look for a record. Each returns its failure.
var lookUps = map[string]func(*testing.T, *router, cid.Cid, name) error{
	"providers": func(t *testing.T, r *router, key cid.Cid, _ name) error {
		ctx, failure := routers.WatchFailures(t.Context())
		for range r.FindProvidersAsync(ctx, key, 0) {
		}
		return failure()
	},
	"get": func(t *testing.T, r *router, _ cid.Cid, n name) error {
		ctx, failure := routers.WatchFailures(t.Context())
		_, err := r.GetValue(ctx, n.key)
		routers.ReportFailure(ctx, err) // which leaves out ErrNotFound
		return failure()
	},
	"search": func(t *testing.T, r *router, _ cid.Cid, n name) error {
		ctx, failure := routers.WatchFailures(t.Context())
		values, err := r.SearchValue(ctx, n.key)
		require.NoError(t, err)
		for range values {
		}
		return failure()
	},
}

func TestLookUpsFailIfNoServerAnswers(t *testing.T) {
	for kind, lookUp := range lookUps {
		for _, disjoint := range []bool{false, true} {
			swarm := newSwarm(t, 2, 4)
			r := join(t, swarm, object{"DisjointQueryPaths": disjoint})
			assert.NoError(t, lookUp(t, r, keyOf("unknown"), newName(t)), kind)

			// They stay connected, but serve no more.
			for number := range 2 {
				swarm.Intercept(number, func(stream network.Stream, _ network.StreamHandler) { _ = stream.Reset() })
			}
			hangUp(r)
			// A reply that was under way can hide the first failure.
			unknown := newName(t)
			eventually(t, kind, func() bool { return lookUp(t, r, keyOf("unknown"), unknown) != nil })
		}
	}
}

func TestLookUpsWithNoServerKnown(t *testing.T) {
	gone := newSwarm(t, 1, 4)
	seed := addrsOf(gone.Bootstrap(1)...)
	require.NoError(t, gone.Kill(testswarm.Refuse, 0))
	for title, c := range map[string]struct {
		params object
		fails  bool
	}{
		"a client":                  {object{}, true},
		"a server that cannot join": {object{"Mode": "server", "BootstrapPeers": seed}, true},
		"the only server":           {object{"Mode": "server"}, false},
	} {
		t.Run(title, func(t *testing.T) {
			r, own := start(t, routertest.NewEnv(t), c.params), newName(t)
			require.NoError(t, r.Provide(t.Context(), keyOf("own"), false))
			require.NoError(t, r.StoreValue(t.Context(), own.key, own.value(t, 1)))
			for kind, lookUp := range lookUps {
				assert.NoError(t, lookUp(t, r, keyOf("own"), own), kind)
				if err := lookUp(t, r, keyOf("unknown"), newName(t)); c.fails {
					assert.ErrorContains(t, err, "no server of "+acme+" is known", kind)
				} else {
					assert.NoError(t, err, kind)
				}
			}
			_, err := r.GetValue(t.Context(), newName(t).key, routing.Offline)
			assert.ErrorIs(t, err, routing.ErrNotFound)
		})
	}
}
