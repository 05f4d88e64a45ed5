package dht

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/kubo/config"
	kuborouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p"
	kaddht "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/internal/testkit/testswarm"
	"herald/routers"
	"herald/routers/routertest"
)

func TestConformance(t *testing.T) {
	swarm := newSwarm(t, 4, 3)
	subject := routertest.Subject{Methods: configschema.Methods(), Key: keyOf("shared"), Peer: swarm.Servers()[3].Info.ID}
	for range 3 {
		provider := swarm.NewClient(t)
		require.NoError(t, provider.Provide(t.Context(), subject.Key, true))
		subject.Providers = append(subject.Providers, provider.PeerID())
	}
	for name, params := range map[string]object{
		"plain":       {},
		"kad-dht's":   {},
		"disjoint":    {"DisjointQueryPaths": true, "QueryTimeout": "1m", "PendingEntryTimeout": "1m", "RecordReplicationInterval": "1h", "LookupCaching": 1},
		"accelerated": {"AcceleratedDHTClient": true},
	} {
		t.Run(name, func(t *testing.T) {
			env := routertest.NewEnv(t)
			env.Lookups.Stock = name == "kad-dht's"
			subject.Open = func(t *testing.T) routers.Router {
				r := joinAs(t, env, swarm, params)
				eventually(t, "the crawl", func() bool { return !r.accelerated || r.crawled.Load() })
				return r
			}
			routertest.Run(t, subject)
		})
	}
}

func serving(env routers.Env, id protocol.ID) bool {
	return slices.Contains(env.Host.Mux().Protocols(), id)
}

func TestProtocolIDs(t *testing.T) {
	env := routertest.NewEnv(t)
	for id, params := range map[protocol.ID]object{
		"/ipfs/kad/1.0.0":     {"ProtocolPrefix": nil},
		"/ipfs/lan/kad/1.0.0": {"ProtocolPrefix": nil, "PublicIPNetwork": false, "BucketSize": 3},
		"/acme/kad/1.0.0":     {},
		"/acme/lan/kad/1.0.0": {"PublicIPNetwork": false},
		"/old/dht":            {"ProtocolPrefix": nil, "V1ProtocolOverride": "/old/dht", "PublicIPNetwork": false, "BucketSize": 3},
	} {
		r := start(t, env, with(params, object{"Mode": "server"}))
		assert.True(t, serving(env, id), id)
		require.NoError(t, r.Close())
		assert.False(t, serving(env, id), id)
	}
}

func TestAutoServerServesUntilUnreachable(t *testing.T) {
	env := routertest.NewEnv(t)
	start(t, env, object{"Mode": "auto", "ProtocolPrefix": "/auto"})
	start(t, env, object{"Mode": "AutoServer"})
	assert.False(t, serving(env, "/auto/kad/1.0.0"))
	assert.True(t, serving(env, acme))

	emitter, err := env.Host.EventBus().Emitter(new(event.EvtLocalReachabilityChanged))
	require.NoError(t, err)
	defer emitter.Close()
	require.NoError(t, emitter.Emit(event.EvtLocalReachabilityChanged{Reachability: network.ReachabilityPrivate}))
	eventually(t, "client mode", func() bool { return !serving(env, acme) })
}

func TestAnnouncedAddresses(t *testing.T) {
	// The host only claims these, and has no peer to tell.
	addrs := []multiaddr.Multiaddr{
		multiaddr.StringCast("/ip4/127.0.0.1/tcp/1"), multiaddr.StringCast("/ip4/192.168.1.2/tcp/1"), multiaddr.StringCast("/dns4/node.example.com/tcp/1"),
	}
	h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.AddrsFactory(func([]multiaddr.Multiaddr) []multiaddr.Multiaddr { return addrs }))
	require.NoError(t, err)
	defer h.Close()
	announced := func(public, stubbed bool, loopback config.Flag) []multiaddr.Multiaddr {
		env := routertest.NewEnv(t)
		env.Host, env.LoopbackIsPublic, env.Config.Routing.LoopbackAddressesOnLanDHT = h, stubbed, loopback
		return start(t, env, object{"PublicIPNetwork": public}).sweepConfig().Addrs()
	}
	assert.ElementsMatch(t, addrs[2:], announced(true, false, config.True))
	assert.ElementsMatch(t, addrs, announced(true, true, config.Default))
	assert.ElementsMatch(t, addrs[1:], announced(false, true, config.Default))
	assert.ElementsMatch(t, addrs, announced(false, false, config.True))
}

func TestBootstrapPeersAreRedialed(t *testing.T) {
	t.Parallel()
	swarm := newSwarm(t, 1, 4)
	server := swarm.Servers()[0].Info
	require.NoError(t, swarm.Kill(testswarm.Refuse, 0))
	r := start(t, routertest.NewEnv(t), object{"BootstrapPeers": addrsOf(server)})
	assert.ErrorContains(t, r.Provide(t.Context(), keyOf("early"), true), "no server of "+acme)
	assert.Positive(t, r.Counters()[bootstrapFailures])
	for range 2 {
		require.NoError(t, swarm.Revive(0))
		eventually(t, "a connection", func() bool { return r.connected(server.ID) && r.inTable(server.ID) })
		require.NoError(t, swarm.Kill(testswarm.Refuse, 0))
		eventually(t, "its end", func() bool { return !r.connected(server.ID) })
	}
}

func TestOnlyStockProtocolsInheritTheNodesBootstrapPeers(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 1})
	private, amino := routertest.NewEnv(t), routertest.NewEnv(t)
	private.BootstrapPeers, amino.BootstrapPeers = swarm.Bootstrap(1), swarm.Bootstrap(1)
	start(t, private, object{})
	r := start(t, amino, object{"ProtocolPrefix": nil})
	eventually(t, "Amino joins", func() bool { return r.Counters()[tablePeers] == 1 })
	assert.Zero(t, swarm.Traffic(private.Host.ID()).AcceptedConnections)
}

func TestEachDHTKeepsItsOwnRecords(t *testing.T) {
	env := routertest.NewEnv(t)
	old, oldKey := newName(t), keyOf("stored by stock")
	stock, err := kaddht.New(env.Host, kaddht.Datastore(env.Datastore), kaddht.ValueDatastore(kuborouting.DHTValueDatastore(env.Datastore)))
	require.NoError(t, err)
	require.NoError(t, stock.Provide(t.Context(), oldKey, false))
	require.Error(t, stock.PutValue(t.Context(), old.key, old.value(t, 1)), "it is stored, and has nowhere to go")
	require.NoError(t, stock.Close())

	holds := func(r *router, n name, key string) (value, provider bool) {
		_, err := r.GetValue(t.Context(), n.key, routing.Offline)
		_, provider = <-r.FindProvidersAsync(t.Context(), keyOf(key), 1)
		return err == nil, provider
	}
	amino := start(t, env, object{"ProtocolPrefix": nil})
	lan := start(t, env, object{"ProtocolPrefix": nil, "PublicIPNetwork": false})
	private := start(t, env, object{})
	for _, r := range []*router{amino, lan} {
		eventually(t, "stock's records", func() bool {
			value, provider := holds(r, old, "stored by stock")
			return value && provider
		})
	}
	value, provider := holds(private, old, "stored by stock")
	assert.False(t, value || provider)

	all := []*router{private, lan, amino}
	for i, owner := range all {
		n, key := newName(t), fmt.Sprint(i)
		require.Error(t, owner.PutValue(t.Context(), n.key, n.value(t, 1)))
		// Enough records to make kad-dht write its buffer out.
		for filler := range 300 {
			require.NoError(t, owner.Provide(t.Context(), keyOf(fmt.Sprint(key, "-", filler)), false))
		}
		for _, r := range all {
			value, provider := holds(r, n, key+"-0")
			assert.Equal(t, r == owner, value, "%s sees a value of %s", r.protocol, owner.protocol)
			assert.Equal(t, r == owner, provider, "%s sees a provider of %s", r.protocol, owner.protocol)
		}
	}
}

func TestRecordsExpire(t *testing.T) {
	t.Parallel()
	v := newVisitor(t, newSwarm(t, 1, 4))
	brief := infoOf(start(t, routertest.NewEnv(t), object{"Mode": "server", "MaxRecordAge": "1s", "ProvideValidity": "1s"}))
	lasting := infoOf(start(t, routertest.NewEnv(t), object{"Mode": "server"}))
	n, key := newName(t), keyOf("brief")
	for _, server := range []peer.AddrInfo{lasting, brief} {
		require.NoError(t, v.put(server, n.key, n.value(t, 1)))
		v.provide(server, key)
	}
	eventually(t, "expiry", func() bool { return v.get(brief, n.key) == nil && v.providers(brief, key) == 0 })
	assert.NotNil(t, v.get(lasting, n.key))
	assert.Equal(t, 1, v.providers(lasting, key))
}

func TestDisabledStores(t *testing.T) {
	v := newVisitor(t, newSwarm(t, 1, 4))
	r := start(t, routertest.NewEnv(t), object{"Mode": "server", "DisableValues": true, "DisableProviders": true})
	n := newName(t)
	assert.Error(t, v.put(infoOf(r), n.key, n.value(t, 1)))
	_, _, err := v.messenger.GetProviders(t.Context(), r.env.Host.ID(), keyOf("any").Hash())
	assert.Error(t, err)
	assert.NoError(t, v.messenger.Ping(t.Context(), r.env.Host.ID()))
}

func TestProvideManyUsesBucketSize(t *testing.T) {
	swarm := newSwarm(t, 16, 4)
	// kad-dht may refresh once unasked, even under DisableAutoRefresh. There are
	// more keys than that can cost requests: 17 look-ups of 16 servers.
	var keys []multihash.Multihash
	for i := range 300 {
		keys = append(keys, keyOf(fmt.Sprint(i)).Hash())
	}
	for _, accelerated := range []bool{false, true} {
		r := join(t, swarm, object{"AcceleratedDHTClient": accelerated})
		eventually(t, "the crawl", func() bool { return !accelerated || r.Counters()[crawledPeers] == 16 })
		self := r.env.Host.ID()
		before := swarm.Traffic(self).FindNode
		require.NoError(t, r.ProvideMany(t.Context(), keys))
		placement, err := swarm.Wait(t.Context(), self, keys, 0.95)
		require.NoError(t, err)
		assert.Equal(t, 4, placement.MaxHolders)
		lookups := swarm.Traffic(self).FindNode - before
		assert.Equal(t, accelerated, lookups < int64(len(keys)), "%d FIND_NODE", lookups)
	}
}

func TestPutFailsIfNoServerConfirms(t *testing.T) {
	swarm := newSwarm(t, 1, 4)
	answerWith(swarm, 0, func(request *pb.Message) *pb.Message { return &pb.Message{Type: request.GetType()} })
	n := newName(t)
	assert.ErrorContains(t, join(t, swarm, nil).PutValue(t.Context(), n.key, n.value(t, 1)), "did not confirm")
}

func TestRefreshPeriod(t *testing.T) {
	t.Parallel()
	swarm := newSwarm(t, 3, 20)
	still := join(t, swarm, nil)
	eager := join(t, swarm, object{"DisableAutoRefresh": false, "RoutingTableRefreshPeriod": "1s"})
	// Start-up refreshes are over well within this.
	time.Sleep(time.Second)
	added, err := swarm.Add(1)
	require.NoError(t, err)
	newcomer := swarm.Servers()[added[0]].Info.ID
	eventually(t, "a refresh finds it", func() bool { return eager.inTable(newcomer) })
	assert.False(t, still.inTable(newcomer))
}
