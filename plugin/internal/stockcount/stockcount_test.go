package stockcount

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/coreiface/options"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/routers"
)

const someone = "12D3KooWGC6TvWhfapngvX6wvJHMYvKpDMXPb3ZnCZ6dMoaMtimQ"

// kubosDefault builds Routing.Type=auto with Kubo's own constructors.
func kubosDefault(t *testing.T, endpoints ...string) routing.Routing {
	t.Helper()
	t.Setenv(config.EnvHTTPRouters, "")
	identity, err := config.CreateIdentity(io.Discard, []options.KeyGenerateOption{options.Key.Type(options.Ed25519Key)})
	require.NoError(t, err)
	cfg := &config.Config{Identity: identity}
	cfg.AutoConf.Enabled, cfg.Routing.DelegatedRouters = config.False, endpoints
	network := mocknet.New()
	host, err := network.GenPeer()
	require.NoError(t, err)
	router, err := libp2p.ConstructDefaultRouting(cfg, libp2p.DHTClientOption)(libp2p.RoutingOptionArgs{
		Host: host, Datastore: dssync.MutexWrap(datastore.NewMapDatastore()), Validator: node.RecordValidator(host.Peerstore()),
	})
	require.NoError(t, err)
	t.Cleanup(func() {
		require.NoError(t, router.(routinghelpers.ComposableRouter).Routers()[0].(*dual.DHT).Close())
		require.NoError(t, network.Close())
	})
	return router
}

func serve(t *testing.T, status int, body string) (endpoint, name string) {
	t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/x-ndjson")
		w.WriteHeader(status)
		fmt.Fprintln(w, body)
	}))
	t.Cleanup(server.Close)
	return server.URL, server.Listener.Addr().String()
}

func findProviders(ctx context.Context, router routing.Routing) (found []string) {
	for info := range router.FindProvidersAsync(ctx, cid.MustParse("bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku"), 0) {
		found = append(found, info.ID.String())
	}
	return found
}

func statsOf(counts *Counts, method configschema.Method) map[string]routers.Stat {
	byName := map[string]routers.Stat{}
	for _, stat := range counts.Stats() {
		if stat.Method == method {
			byName[stat.Router] = stat
		}
	}
	return byName
}

func TestKubosRoutersAreCountedOnceAndStillAnswer(t *testing.T) {
	good, goodName := serve(t, http.StatusOK, `{"Schema":"peer","ID":"`+someone+`"}`)
	bad, badName := serve(t, http.StatusInternalServerError, "out of order")
	stock, counts := kubosDefault(t, good+"/routing/v1/providers", bad), New()
	// As in a node: the routing option's router, and then the group around it.
	router := counts.WrapNode(routinghelpers.NewComposableParallel([]*routinghelpers.ParallelRouter{{Router: counts.Wrap(stock)}}))

	require.Equal(t, []string{someone}, findProviders(t.Context(), router))
	stats := statsOf(counts, configschema.FindProviders)
	require.Len(t, stats, 3)
	for name, failures := range map[string]int64{"dht": 0, goodName: 0, badName: 1} {
		require.EqualValues(t, 1, stats[name].Calls, name)
		require.Equal(t, failures, stats[name].Errors, name)
	}
	require.Contains(t, stats[badName].LastError, "out of order")
	require.NotContains(t, statsOf(counts, configschema.FindPeers), goodName)
	require.Len(t, statsOf(counts, configschema.PutIPNS), 1)
	require.Equal(t, counts.Stats(), Of(router))
}

func TestKuboStillFindsItsDHT(t *testing.T) {
	stock := kubosDefault(t)
	dht := stock.(routinghelpers.ComposableRouter).Routers()[0]
	for _, router := range []routing.Routing{stock, dht} {
		require.Same(t, dht, New().Wrap(router).(routinghelpers.ComposableRouter).Routers()[0])
	}
}

func TestARecordWithoutAnIDIsAnErrorAndNoPanic(t *testing.T) {
	endpoint, name := serve(t, http.StatusOK, `{"Schema":"peer"}`)
	counts := New()
	router := counts.Wrap(kubosDefault(t, endpoint))
	require.Empty(t, findProviders(t.Context(), router))
	require.Equal(t, errNoID.Error(), statsOf(counts, configschema.FindProviders)[name].LastError)

	id, err := peer.Decode(someone)
	require.NoError(t, err)
	_, err = router.(routinghelpers.ComposableRouter).Routers()[1].FindPeer(t.Context(), id)
	require.ErrorIs(t, err, routing.ErrNotFound)
	require.Equal(t, errNoID.Error(), statsOf(counts, configschema.FindPeers)[name].LastError)
}
