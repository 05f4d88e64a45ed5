package peerlist

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRanges(t *testing.T) {
	var filter Filter
	for _, entry := range []string{"10.1.2.3/8", "fd00::/8"} {
		require.NoError(t, filter.Allow.Add(entry))
	}
	require.NoError(t, filter.Deny.Add("10.0.0.9"))
	for addr, admitted := range map[string]bool{
		"/ip4/10.0.0.1/tcp/1":             true,
		"/ip6/::ffff:10.0.0.1/tcp/1":      true,
		"/ip6/fd00::1/udp/1/quic-v1":      true,
		"/ip4/10.0.0.9/tcp/1":             false,
		"/ip4/192.168.0.1/tcp/1":          false,
		"/dns4/example.com/tcp/1":         false,
		"/ip4/10.0.0.1/tcp/1/p2p-circuit": false,
	} {
		assert.Equal(t, admitted, filter.Admits(peer.AddrInfo{Addrs: []multiaddr.Multiaddr{multiaddr.StringCast(addr)}}), addr)
	}
	assert.False(t, filter.MayDial(multiaddr.StringCast("/ip4/192.168.0.1/tcp/1")))
	assert.False(t, Filter{Deny: filter.Deny}.MayDial(multiaddr.StringCast("/dns4/example.com/tcp/1")))
}

func FuzzAdd(f *testing.F) {
	for _, seed := range []string{"", "10.0.0.0/8", "::1", "fe80::1%eth0", "::ffff:1.2.3.4", "12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, entry string) {
		var list List
		err := list.Add(entry)
		assert.Equal(t, err != nil, list.Empty())
	})
}
