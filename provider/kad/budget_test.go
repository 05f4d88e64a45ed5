package kad_test

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testswarm"
	"herald/provider/kad"
)

// dialCounter notes the most connections that the provider had open after any dial.
type dialCounter struct {
	host.Host
	mu          sync.Mutex
	dials, peak int
	// open leaves out what kad-dht dials, as when a close cuts short its check of a server.
	open []network.Conn
}

func (d *dialCounter) Connect(ctx context.Context, info peer.AddrInfo) error {
	err := d.Host.Connect(ctx, info)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.dials++
	if conns := d.Network().ConnsToPeer(info.ID); len(conns) > 0 && !slices.Contains(d.open, conns[0]) {
		d.open = append(d.open, conns[0])
	}
	d.open = slices.DeleteFunc(d.open, network.Conn.IsClosed)
	d.peak = max(d.peak, len(d.open))
	return err
}

func TestConnectionsStayWithinTheBudgetAndAreClosed(t *testing.T) {
	const budget = 16
	swarm := testswarm.New(t, testswarm.Config{Servers: 80, DiscardRecords: true})
	client := swarm.NewClient(t, noRefresh...)
	counter := &dialCounter{Host: client.Host()}
	n := startNode(t, client, func(s *setup) {
		s.host, s.limits.MaxConnections, s.dht.ConnsPerWorker, s.provider.Workers.Max = counter, budget, 4, 4
	})
	keys := makeKeys(t, 0, 300)
	n.provide(t, keys)
	n.stop(t)

	require.InDelta(t, 1, swarm.Placement(n.id, keys).Coverage, 0)
	// The servers that kad-dht protects, for its first two buckets, are its own from then on.
	protected := func(id peer.ID) bool { return client.Host().ConnManager().IsProtected(id, "") }
	kept := len(slices.DeleteFunc(client.RoutingTable().ListPeers(), func(id peer.ID) bool { return !protected(id) }))
	require.Less(t, kept+budget, 70)
	require.LessOrEqual(t, counter.peak, kept+budget)
	eventually(t, "the others are closed", func() bool {
		return !slices.ContainsFunc(counter.open, func(c network.Conn) bool { return !c.IsClosed() && !protected(c.RemotePeer()) })
	})
}

func TestThePeerMapSurvivesARestartAndHeals(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 40, DiscardRecords: true})
	ds := dssync.MutexWrap(datastore.NewMapDatastore())
	keys := makeKeys(t, 0, 200)
	first := startNode(t, swarm.NewClient(t, noRefresh...), func(s *setup) { s.dht.Datastore = ds })
	first.provide(t, keys)
	first.stop(t)

	config := kad.ConfigFor(first.client, testswarm.WAN)
	config.Dialer, config.Datastore = first.dialer, ds
	restored, err := kad.New(t.Context(), config)
	require.NoError(t, err)
	require.Equal(t, 20, restored.Survey().Usable)
	require.NoError(t, restored.Close())

	require.NoError(t, swarm.Kill(testswarm.Refuse, 10, 11, 12, 13, 14, 15, 16, 17))
	_, err = swarm.Add(10)
	require.NoError(t, err)
	require.NoError(t, ds.Put(t.Context(), datastore.NewKey("/v1/00"), []byte("damaged")))
	second := startNode(t, swarm.NewClient(t, noRefresh...), func(s *setup) { s.dht.Datastore = ds })
	second.provide(t, keys)
	require.InDelta(t, 1, swarm.Placement(second.id, keys).Coverage, 0)
}
