package kad_test

import (
	"context"
	"io"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/longtest"
	"herald/internal/testkit/testswarm"
)

// noTable keeps kad-dht from protecting servers, and from holding streams to them.
var noTable = []dht.Option{dht.DisableAutoRefresh(), dht.RoutingTableFilter(func(any, peer.ID) bool { return false })}

func seededWith(servers *testswarm.Swarm) func(*setup) {
	return func(s *setup) { s.dht.Seeds = func() []peer.ID { return []peer.ID{servers.Servers()[0].Info.ID} } }
}

func requireNoServerBlamed(t *testing.T, n *node) {
	t.Helper()
	for cause, count := range n.Reports()[0].Failures {
		require.Zero(t, count, cause)
	}
}

func TestAConnectionThatOthersUseIsNotClosed(t *testing.T) {
	servers := testswarm.New(t, testswarm.Config{Servers: 20, DiscardRecords: true})
	client := servers.NewClient(t, noTable...)
	n := startNode(t, client, seededWith(servers))
	n.provide(t, makeKeys(t, 0, 1))

	h := client.Host()
	ours := servers.Servers()[3:]
	for i, id := range []protocol.ID{"/ipfs/bitswap/1.2.0", "/meshsub/1.1.0", "/x/tunnel"} {
		arrived := make(chan struct{})
		h.SetStreamHandler(id, func(stream network.Stream) {
			close(arrived)
			_, _ = io.Copy(stream, stream)
		})
		stream, err := servers.DHT(ours[i].Number).Host().NewStream(t.Context(), n.id, id)
		require.NoError(t, err)
		_, err = stream.Write([]byte{0})
		require.NoError(t, err)
		<-arrived
	}
	n.dialer.KeepIf(func(id peer.ID) bool { return id == ours[3].Info.ID })
	h.ConnManager().TagPeer(ours[4].Info.ID, "useful", 1)
	n.stop(t)

	for i, server := range ours[:6] {
		require.Equal(t, i < 5, h.Network().Connectedness(server.Info.ID) == network.Connected, "server %d", i)
	}
}

func TestATrimSparesSessionsAndALocalCloseBlamesNobody(t *testing.T) {
	manager, err := connmgr.NewConnManager(1, 2, connmgr.WithGracePeriod(0))
	require.NoError(t, err)
	for name, closes := range map[string]bool{"trim": false, "close": true} {
		t.Run(name, func(t *testing.T) {
			const count = 25
			servers := testswarm.New(t, testswarm.Config{Servers: count, DiscardRecords: true})
			limits := testswarm.Limits{}
			if !closes {
				limits.Connections = manager
			}
			client := servers.NewLimitedClient(t, limits, noTable...)
			for number, server := range servers.Servers() {
				var records atomic.Int64
				servers.Intercept(number, eavesdrop(func(_ network.Stream, request *pb.Message) bool {
					if request.GetType() != pb.Message_ADD_PROVIDER || records.Add(1) > 3 {
						return true
					}
					if closes {
						_ = client.Host().Network().ClosePeer(server.Info.ID)
					} else {
						manager.TrimOpenConns(t.Context())
					}
					return !closes
				}))
			}
			n := startNode(t, client, seededWith(servers))
			keys := makeKeys(t, 0, 50)
			_, err := n.target.Deliver(t.Context(), batchOf(keys))
			require.NoError(t, err)
			require.InDelta(t, 1, servers.Placement(n.id, keys).Coverage, 0)
			requireNoServerBlamed(t, n)
		})
	}
}

func TestEveryKeyGoesOutUnderTheResourceManagersLimits(t *testing.T) {
	longtest.Mark(t)
	for name, c := range map[string]struct {
		limits rcmgr.PartialLimitConfig
		perIP  int
		named  string
	}{
		"outbound connections": {rcmgr.PartialLimitConfig{System: rcmgr.ResourceLimits{ConnsOutbound: 5}}, 100, "System.ConnsOutbound allows 5"},
		"descriptors":          {rcmgr.PartialLimitConfig{System: rcmgr.ResourceLimits{FD: 16}}, 100, "System.FD allows 16"},
		"one IP address":       {rcmgr.PartialLimitConfig{}, 8, "per ip limit"},
		"streams":              {rcmgr.PartialLimitConfig{Protocol: map[protocol.ID]rcmgr.ResourceLimits{testswarm.WAN: {StreamsOutbound: 12}}}, 100, ""},
	} {
		t.Run(name, func(t *testing.T) {
			perIP := []rcmgr.NetworkPrefixLimit{{Network: netip.MustParsePrefix("127.0.0.0/8"), ConnCount: c.perIP}}
			manager, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(c.limits.Build(rcmgr.InfiniteLimits)),
				rcmgr.WithMetricsDisabled(), rcmgr.WithNetworkPrefixLimit(perIP, nil))
			require.NoError(t, err)
			servers := testswarm.New(t, testswarm.Config{Servers: 30, DiscardRecords: true})
			options := noRefresh
			if c.limits.Protocol != nil {
				options = noTable
			}
			n := startNode(t, servers.NewLimitedClient(t, testswarm.Limits{Resources: manager}, options...), seededWith(servers))
			keys := makeKeys(t, 0, 200)
			_, err = n.target.Deliver(t.Context(), batchOf(keys))
			require.NoError(t, err)
			require.InDelta(t, 1, servers.Placement(n.id, keys).Coverage, 0)
			requireNoServerBlamed(t, n)
			require.Contains(t, n.target.Survey().Limit, c.named)
		})
	}
}

// shortHost fails its first dials as the system does when it has no sockets left.
type shortHost struct {
	host.Host
	err   error
	dials atomic.Int64
}

func (h *shortHost) Connect(ctx context.Context, server peer.AddrInfo) error {
	if h.dials.Add(1) > 10 {
		return h.Host.Connect(ctx, server)
	}
	cause := &net.OpError{Op: "dial", Net: "tcp", Err: os.NewSyscallError("socket", h.err)}
	return &swarm.DialError{Peer: server.ID, DialErrors: []swarm.TransportError{{Address: server.Addrs[0], Cause: cause}}}
}

func TestALackOfSocketsBlamesNobody(t *testing.T) {
	servers := testswarm.New(t, testswarm.Config{Servers: 12, DiscardRecords: true})
	for name, err := range map[string]error{
		"EMFILE": syscall.EMFILE, "no port": syscall.EADDRNOTAVAIL, "WSAEMFILE": syscall.Errno(10024), "WSAENOBUFS": syscall.Errno(10055),
	} {
		t.Run(name, func(t *testing.T) {
			client := servers.NewClient(t, noRefresh...)
			n := startNode(t, client, func(s *setup) { s.host = &shortHost{Host: client.Host(), err: err} })
			keys := makeKeys(t, 0, 10)
			n.provide(t, keys)
			require.InDelta(t, 1, servers.Placement(n.id, keys).Coverage, 0)
			requireNoServerBlamed(t, n)
			require.Contains(t, n.target.Survey().Limit, err.Error())
		})
	}
}

func webSocketPeer(t *testing.T, mode dht.ModeOpt) *dht.IpfsDHT {
	t.Helper()
	h, err := libp2p.New(libp2p.Transport(websocket.New), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0/ws"), libp2p.DisableRelay(), libp2p.DisableMetrics())
	require.NoError(t, err)
	d, err := dht.New(h, dht.Mode(mode), dht.DisableAutoRefresh())
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = d.Close(), h.Close() })
	return d
}

func TestTheAddressThatTheNodeCanDialIsKept(t *testing.T) {
	client, seed, server := webSocketPeer(t, dht.ModeClient), webSocketPeer(t, dht.ModeServer), webSocketPeer(t, dht.ModeServer)
	addrs := server.Host().Addrs()
	for port := range 20 { // The node has no transport for these, so it dials none.
		shorter, err := multiaddr.NewMultiaddrBytes([]byte{4, 127, 0, 0, 1, 6, 0, byte(port + 1)})
		require.NoError(t, err)
		addrs = append(addrs, shorter)
	}
	for _, link := range []struct {
		from, to *dht.IpfsDHT
		addrs    []multiaddr.Multiaddr
	}{{seed, server, addrs}, {client, seed, seed.Host().Addrs()}} {
		link.from.Host().Peerstore().AddAddrs(link.to.PeerID(), link.addrs, peerstore.PermanentAddrTTL)
		_, err := link.from.RoutingTable().TryAddPeer(link.to.PeerID(), true, false)
		require.NoError(t, err)
	}
	keys := makeKeys(t, 0, 1)
	startNode(t, client, func(s *setup) { s.dht.SendTimeout = 30 * time.Second }).provide(t, keys)
	providers, err := server.ProviderStore().GetProviders(t.Context(), keys[0])
	require.NoError(t, err)
	require.Len(t, providers, 1)
}
