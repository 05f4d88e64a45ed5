package stranger

import (
	"bytes"
	"net"
	"testing"

	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/pnet"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAStrangerDialsOnlyWhatTheRulesAllow(t *testing.T) {
	key := pnet.PSK(bytes.Repeat([]byte{7}, 32))
	node, err := libp2p.New(libp2p.Transport(tcp.NewTCPTransport), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.PrivateNetwork(key), libp2p.DisableMetrics())
	require.NoError(t, err)
	defer node.Close()
	port, err := node.Addrs()[0].ValueForProtocol(multiaddr.P_TCP)
	require.NoError(t, err)
	dns, err := madns.NewResolver(madns.WithDefaultResolver(&madns.MockResolver{IP: map[string][]net.IPAddr{"node.test": {{IP: net.IPv4(127, 0, 0, 1)}}}}))
	require.NoError(t, err)

	dial := func(rules Rules, addr string) error {
		rules.Resolver = swarm.ResolverFromMaDNS{Resolver: dns}
		s, err := New(rules)
		require.NoError(t, err)
		defer s.Close()
		assert.Empty(t, s.host.Addrs())
		return s.Dial(t.Context(), node.ID(), multiaddr.StringCast(addr))
	}
	byName, byIP := "/dns4/node.test/tcp/"+port, "/ip4/127.0.0.1/tcp/"+port
	noLoopback := multiaddr.NewFilters()
	noLoopback.AddFilter(net.IPNet{IP: net.IPv4(127, 0, 0, 0), Mask: net.CIDRMask(8, 32)}, multiaddr.ActionDeny)
	var nothing config.Transports
	nothing.Network.TCP, nothing.Network.Websocket, nothing.Network.Relay = config.False, config.False, config.False

	assert.NoError(t, dial(Rules{SwarmKey: key}, byName))
	assert.Error(t, dial(Rules{}, byIP), "without the key")
	assert.ErrorIs(t, dial(Rules{SwarmKey: key, Filters: noLoopback}, byIP), ErrFiltered)
	assert.ErrorIs(t, dial(Rules{SwarmKey: key, Filters: noLoopback}, byName), ErrFiltered)
	assert.ErrorIs(t, dial(Rules{SwarmKey: key, Filters: noLoopback}, byName+"/ws"), ErrFiltered)
	assert.ErrorIs(t, dial(Rules{SwarmKey: key, Transports: nothing}, byIP), ErrNoTransport)
	assert.ErrorIs(t, dial(Rules{SwarmKey: key}, "/ip4/127.0.0.1/udp/"+port+"/quic-v1"), ErrNoTransport)
}
