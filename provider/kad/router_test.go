package kad_test

import (
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testswarm"
	"herald/provider/kad"
)

// startAsker returns a node that keeps its client's routing table, and its look-ups.
func startAsker(t *testing.T, servers *testswarm.Swarm) (*node, *kad.Router) {
	t.Helper()
	client := servers.NewClient(t, noRefresh...)
	n := startNode(t, client, func(s *setup) { s.dht.RoutingTable = client.RoutingTable() })
	router := n.target.NewRouter(kad.RouterConfig{
		Concurrency: 10, Resiliency: 3, Validator: record.PublicKeyValidator{},
		Providers: client.ProviderStore(), Datastore: dssync.MutexWrap(datastore.NewMapDatastore()),
	})
	t.Cleanup(func() { require.NoError(t, router.Close()) })
	return n, router
}

func TestASweepSpreadsTheFarthestBucketOverItsRange(t *testing.T) {
	servers := testswarm.New(t, testswarm.Config{Servers: 120, DiscardRecords: true})
	n, _ := startAsker(t, servers)
	n.provide(t, makeKeys(t, 0, 200))

	arcsOf := func(ids []peer.ID) (arcs []int) {
		for _, id := range ids {
			if key := kbucket.ConvertPeerID(id); kbucket.CommonPrefixLen(key, n.client.PeerKey()) == 0 {
				arcs = append(arcs, (int(key[0]&0x7f)<<16|int(key[1])<<8|int(key[2]))*20>>23)
			}
		}
		return slices.Compact(slices.Sorted(slices.Values(arcs)))
	}
	// kad-dht's own check of a connection can take a place that a swap has just freed.
	require.InDelta(t, len(arcsOf(n.client.Host().Network().Peers())), len(arcsOf(n.client.RoutingTable().ListPeers())), 1)
}

func TestAServerThatIsGoneLeavesTheRoutingTable(t *testing.T) {
	servers := testswarm.New(t, testswarm.Config{Servers: 8})
	n, router := startAsker(t, servers)
	_, err := router.GetClosestPeers(t.Context(), "key")
	require.NoError(t, err)
	table, gone := n.client.RoutingTable(), servers.Servers()[5].Info.ID
	require.Contains(t, table.ListPeers(), gone)

	require.NoError(t, servers.Kill(testswarm.Refuse, 5))
	eventually(t, "the entry goes", func() bool {
		_, _ = router.GetClosestPeers(t.Context(), "key")
		return !slices.Contains(table.ListPeers(), gone)
	})
	require.Equal(t, 7, table.Size())
}

func TestALookupDoesNotWaitForIdentify(t *testing.T) {
	servers := testswarm.New(t, testswarm.Config{Servers: 4})
	n, router := startAsker(t, servers)
	stalled := servers.DHT(3).Host()
	var early atomic.Bool
	identifying := make(chan struct{})
	begin := sync.OnceFunc(func() { close(identifying) })
	// The swarm's host would put the interceptor in front of this handler too.
	stalled.Mux().AddHandler(identify.ID, func(protocol.ID, io.ReadWriteCloser) error {
		begin()
		return nil
	})
	servers.Intercept(3, func(stream network.Stream, serve network.StreamHandler) {
		<-identifying
		for _, c := range n.client.Host().Network().ConnsToPeer(stalled.ID()) {
			if slices.ContainsFunc(c.GetStreams(), func(s network.Stream) bool {
				return s.Protocol() == identify.ID && s.Stat().Direction == network.DirOutbound
			}) {
				early.Store(true)
			}
		}
		serve(stream)
	})
	closest, err := router.GetClosestPeers(t.Context(), "key")
	require.NoError(t, err)
	require.Contains(t, closest, stalled.ID())
	require.True(t, early.Load(), "the request came only when the node had given identify up")
}

func TestFindPeerGivesMoreAddressesThanTheMapKeeps(t *testing.T) {
	servers := testswarm.New(t, testswarm.Config{Servers: 5})
	n, router := startAsker(t, servers)
	sought := servers.Servers()[4].Info
	// The node has no transport for these, so it dials none.
	for port := range 24 {
		sought.Addrs = append(sought.Addrs, multiaddr.StringCast(fmt.Sprintf("/ip4/127.0.0.1/udp/%d/quic-v1", port+1)))
	}
	for number := range 4 {
		servers.DHT(number).Host().Peerstore().AddAddrs(sought.ID, sought.Addrs, peerstore.PermanentAddrTTL)
	}
	// What the server itself says would replace them.
	servers.DHT(4).Host().RemoveStreamHandler(identify.ID)
	_, err := router.GetClosestPeers(t.Context(), "key")
	require.NoError(t, err)
	h := n.client.Host()
	require.NoError(t, h.Network().ClosePeer(sought.ID))
	h.Peerstore().ClearAddrs(sought.ID)

	found, err := router.FindPeer(t.Context(), sought.ID)
	require.NoError(t, err)
	require.ElementsMatch(t, sought.Addrs, found.Addrs)
}
