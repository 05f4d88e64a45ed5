package dht

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testswarm"
	"herald/provider"
	"herald/provider/kad"
	"herald/routers"
	"herald/routers/routertest"
)

// lookAround makes a router hear of, and try, every server of a small swarm.
func lookAround(t *testing.T, r *router) {
	for i := range 3 {
		_, err := r.GetClosestPeers(t.Context(), fmt.Sprint(i))
		require.NoError(t, err)
		_, _ = r.GetValue(t.Context(), newName(t).key)
	}
}

func tableOf(r *router) []peer.ID { return r.kad.RoutingTable().ListPeers() }

func TestPeerLists(t *testing.T) {
	swarm := newSwarm(t, 6, 20)
	asked := watchStreams(swarm)
	all := idsOf(swarm.Servers())
	some, rest := all[:3], texts(all[3:]...)
	for name, c := range map[string]struct {
		params       object
		asked, table []peer.ID
	}{
		"none":           {nil, all, all},
		"query deny":     {object{"QueryFilter": object{"Deny": rest}}, some, some},
		"query allow":    {object{"QueryFilter": object{"Allow": append(texts(some...), "10.0.0.0/8")}}, some, some},
		"query range":    {object{"QueryFilter": object{"Allow": []string{"127.0.0.0/8"}, "Deny": rest}}, some, some},
		"table deny":     {object{"RoutingTableFilter": object{"Deny": rest}}, all, some},
		"table allow":    {object{"RoutingTableFilter": object{"Allow": append(texts(some...), "10.0.0.0/8")}}, all, some},
		"deny bootstrap": {object{"RoutingTableFilter": object{"Deny": texts(some...)}}, all, all[3:]},
		"manual":         {object{"BucketInserts": "manual", "Members": texts(some...)}, all, some},
	} {
		t.Run(name, func(t *testing.T) {
			r := join(t, swarm, c.params)
			// Being connected must not get a peer past the lists either.
			require.NoError(t, r.env.Host.Connect(t.Context(), swarm.Servers()[5].Info))
			lookAround(t, r)
			_, err := r.FindPeer(t.Context(), all[4])
			assert.NoError(t, err)
			assert.ElementsMatch(t, c.asked, asked(r.env.Host.ID()))
			assert.ElementsMatch(t, c.table, tableOf(r))
			assert.Equal(t, c.params != nil, r.Counters()[queryRefusals]+r.Counters()[tableRefusals] > 0)
		})
	}
}

func TestMembersAreDialed(t *testing.T) {
	swarm := newSwarm(t, 5, 20)
	r := start(t, routertest.NewEnv(t), object{"BucketInserts": "manual", "Members": addrsOf(swarm.Bootstrap(3)...), "DisableAutoRefresh": true})
	eventually(t, "all members", func() bool { return len(tableOf(r)) == 3 })
	assert.ElementsMatch(t, idsOf(swarm.Servers()[:3]), tableOf(r))
}

func TestSweepObeysBucketSizeAndQueryFilter(t *testing.T) {
	swarm := newSwarm(t, 12, 4)
	asked := watchStreams(swarm)
	denied := idsOf(swarm.Servers()[10:])
	env := routertest.NewEnv(t)
	env.Sweep = &routers.Sweep{Dialer: kad.NewDialer(env.Host, kad.Limits{}), Interval: time.Hour, ConnsPerWorker: 8, SendTimeout: 10 * time.Second}
	t.Cleanup(func() { assert.NoError(t, env.Sweep.Dialer.Close()) })
	r := joinAs(t, env, swarm, object{"QueryFilter": object{"Deny": texts(denied...)}, "ProvideValidity": "100h"})
	assert.Equal(t, 100*time.Hour, r.DHT().Sweep.Survey().RecordLifetime)

	config := provider.DefaultConfig()
	config.Datastore, config.Destinations = routertest.NewEnv(t).Datastore, r.Destinations("d", nil)
	p, err := provider.New(t.Context(), config)
	require.NoError(t, err)
	defer p.Close()
	p.Start(provider.Sources{})
	var keys []multihash.Multihash
	for i := range 100 {
		keys = append(keys, keyOf(fmt.Sprint(i)).Hash())
	}
	require.NoError(t, p.StartProviding(false, keys...))
	require.NoError(t, p.Wait(t.Context(), nil, func(int) {}))

	placement := swarm.Placement(env.Host.ID(), keys)
	assert.Equal(t, 4, placement.MinHolders)
	assert.Less(t, placement.MeanHolders, 4.5)
	for _, id := range denied {
		assert.NotContains(t, asked(env.Host.ID()), id)
	}
}

// slowStream delays each reply.
type slowStream struct {
	network.Stream
	delay time.Duration
}

func (s slowStream) Write(data []byte) (int, error) {
	time.Sleep(s.delay)
	return s.Stream.Write(data)
}

func TestLatencyTolerance(t *testing.T) {
	swarm := newSwarm(t, 3, 20)
	ids := idsOf(swarm.Servers())
	swarm.Intercept(2, func(stream network.Stream, serve network.StreamHandler) {
		serve(slowStream{stream, 600 * time.Millisecond})
	})
	params := object{"BootstrapPeers": addrsOf(swarm.Bootstrap(3)...), "DisableAutoRefresh": true}
	tolerant := start(t, routertest.NewEnv(t), params)
	strict := start(t, routertest.NewEnv(t), with(params, object{"RoutingTableLatencyTolerance": "500ms"}))
	eventually(t, "the slow one is admitted by default", func() bool { return tolerant.inTable(ids[2]) })
	eventually(t, "and refused otherwise", func() bool {
		return strict.Counters()[latencyRefusals] > 0 && strict.inTable(ids[0]) && strict.inTable(ids[1])
	})
	assert.False(t, strict.inTable(ids[2]))

	// As kad-dht does after each reply.
	strict.kad.Host().Peerstore().RecordLatency(ids[1], time.Minute)
	strict.kad.Host().Peerstore().RecordLatency(ids[0], time.Minute)
	assert.Equal(t, ids[:1], tableOf(strict), "a peer that has become slow goes, unless it is the last")
}

func TestIPDiversity(t *testing.T) {
	swarm := newSwarm(t, 8, 20)
	bootstrap := object{"BootstrapPeers": addrsOf(swarm.Bootstrap(8)...)}
	asked := watchStreams(swarm)
	perTable := join(t, swarm, with(bootstrap, object{"MaxPeersPerIPGroup": 2}))
	perBucket := join(t, swarm, with(bootstrap, object{"MaxPeersPerIPGroupPerCpl": 1}))
	for _, r := range []*router{perTable, perBucket} {
		eventually(t, "all have been tried", func() bool { return len(asked(r.env.Host.ID())) == 8 })
		lookAround(t, r)
	}
	assert.Len(t, tableOf(perTable), 2)
	for bucket := range uint(16) {
		assert.LessOrEqual(t, perBucket.kad.RoutingTable().NPeersForCpl(bucket), 1)
	}

	// Seven servers of one group in a reply are all ignored.
	wary := join(t, swarm, object{"MaxPeersPerIPGroup": 3})
	lookAround(t, wary)
	assert.Len(t, asked(wary.env.Host.ID()), 1)
}

func TestPendingEntry(t *testing.T) {
	t.Parallel()
	swarm := newSwarm(t, 24, 2)
	// crowd fills a new router's first bucket, and returns who is in it and who is not.
	crowd := func(params object) (r *router, incumbent testswarm.Server, candidates []testswarm.Server) {
		r = start(t, routertest.NewEnv(t), with(params, object{"BucketSize": 2, "DisableAutoRefresh": true}))
		refresh(t, r) // so that the one at start is over
		far := slices.DeleteFunc(swarm.Servers(), func(s testswarm.Server) bool { return !s.Live || r.bucketOf(s.Info.ID) != 0 })
		require.GreaterOrEqual(t, len(far), 4)
		for _, server := range far[:2] {
			r.env.Host.Peerstore().AddAddrs(server.Info.ID, server.Info.Addrs, time.Hour)
			require.True(t, r.noteAnswer(server.Info.ID))
		}
		return r, far[0], far[2:]
	}

	t.Run("a candidate is dropped if all incumbents answer", func(t *testing.T) {
		r, incumbent, candidates := crowd(object{"PendingEntryTimeout": "1s"})
		require.NoError(t, r.env.Host.Connect(t.Context(), candidates[0].Info))
		eventually(t, "the timeout", func() bool { return r.Counters()[pendingDropped] > 0 })
		assert.True(t, r.inTable(incumbent.Info.ID))
		assert.False(t, r.inTable(candidates[0].Info.ID))
	})

	t.Run("it takes the place of one that dies meanwhile", func(t *testing.T) {
		off, offIncumbent, offCandidates := crowd(object{})
		require.NoError(t, swarm.Kill(testswarm.Refuse, offIncumbent.Number))
		require.NoError(t, off.env.Host.Connect(t.Context(), offCandidates[len(offCandidates)-1].Info))

		r, incumbent, candidates := crowd(object{"PendingEntryTimeout": "1m"})
		require.NoError(t, r.env.Host.Connect(t.Context(), incumbent.Info))
		require.NoError(t, r.env.Host.Connect(t.Context(), candidates[0].Info))
		require.NoError(t, swarm.Kill(testswarm.Refuse, incumbent.Number))
		eventually(t, "its admission", func() bool { return r.Counters()[pendingAdmitted] == 1 })
		assert.True(t, r.inTable(candidates[0].Info.ID))
		assert.False(t, r.inTable(incumbent.Info.ID))

		assert.True(t, off.inTable(offIncumbent.Info.ID))
		assert.False(t, off.inTable(offCandidates[len(offCandidates)-1].Info.ID))
	})
}

func TestAdmissionChecks(t *testing.T) {
	swarm := newSwarm(t, 3, 20)
	asked := watchStreams(swarm)
	connect := func(params object, servers ...int) *router {
		r := start(t, routertest.NewEnv(t), with(params, object{"DisableAutoRefresh": true}))
		refresh(t, r)
		for _, number := range servers {
			require.NoError(t, r.env.Host.Connect(t.Context(), swarm.Servers()[number].Info))
		}
		return r
	}
	// Server 0 answers only once released, and meanwhile holds its check open.
	release, arrived := make(chan struct{}), make(chan peer.ID, 16)
	swarm.Intercept(0, func(stream network.Stream, serve network.StreamHandler) {
		arrived <- stream.Conn().RemotePeer()
		select {
		case <-release:
		case <-t.Context().Done():
		}
		serve(stream)
	})
	held, other := swarm.Servers()[0].Info, swarm.Servers()[1].Info

	narrow := connect(object{"LookupCheckConcurrency": 1}, 0)
	<-arrived
	require.NoError(t, narrow.env.Host.Connect(t.Context(), other))
	wide := connect(object{}, 0, 1)
	eventually(t, "a second check beside the first", func() bool { return wide.inTable(other.ID) })
	assert.Empty(t, asked(narrow.env.Host.ID()))

	hasty := connect(object{"RoutingTableRefreshQueryTimeout": "10ms"}, 0)
	assert.ErrorContains(t, hasty.probe(t.Context(), held.ID), "deadline")
	close(release)
	eventually(t, "admission within the default timeout", func() bool { return wide.inTable(held.ID) })
}
