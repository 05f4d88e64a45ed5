package check

import (
	"errors"
	"fmt"
	"testing"

	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/assert"

	"herald/plugin/internal/stranger"
)

// These causes need public addresses or a NAT, which loopback cannot produce.
// The tests dial nothing.

const (
	public  = "/ip4/1.2.3.4/tcp/4001"
	private = "/ip4/192.168.1.2/tcp/4001"
)

var wan = Router{Name: "wan", DHT: &stranger.Network{Public: true}}

func addrs(texts ...string) []multiaddr.Multiaddr { return parseAddrs(texts) }

func TestAPublicDHTNeedsAPublicAddress(t *testing.T) {
	for setting, node := range map[string]Node{
		"Addresses.AppendAnnounce": {Listening: addrs(private), Addresses: config.Addresses{NoAnnounce: []string{"/ip4/192.168.0.0/ipcidr/16"}}},
		"Addresses.Announce":       {Listening: addrs(public), Addrs: addrs(private), Addresses: config.Addresses{Announce: []string{private}}},
		"Addresses.NoAnnounce":     {Listening: addrs(public, private), Addrs: addrs(private), Addresses: config.Addresses{NoAnnounce: []string{public}}},
		"Addresses.Swarm":          {Listening: addrs("/p2p-circuit")},
	} {
		assert.Equal(t, setting, (&run{Node: node}).whyNoAddrs(wan).Setting)
	}
	assert.Nil(t, (&run{Node: Node{Addrs: addrs(public)}}).whyNoAddrs(wan))
}

func TestAutoNATOutweighsADialFromInside(t *testing.T) {
	r := &run{Node: Node{Addrs: addrs(public), Listening: addrs(private)}}

	firewalled := AutoNAT{Unreachable: r.Addrs}.correct(dial{addr: r.Addrs[0]})
	assert.False(t, firewalled.works())
	assert.Equal(t, "firewall", r.whyUndialable(wan, []dial{firewalled}).Kind)

	assert.False(t, AutoNAT{Reachability: network.ReachabilityPrivate}.correct(dial{addr: r.Addrs[0]}).works())
	assert.True(t, AutoNAT{Reachability: network.ReachabilityPrivate, Forced: true}.correct(dial{addr: r.Addrs[0]}).works())
	assert.True(t, AutoNAT{Reachability: network.ReachabilityPrivate}.correct(dial{addr: r.Listening[0]}).works())

	refused := dial{addr: r.Addrs[0], err: errors.New("refused")}
	assert.Equal(t, "dead-address", r.whyUndialable(wan, []dial{AutoNAT{}.correct(refused)}).Kind)
	behindNAT := AutoNAT{Reachable: r.Addrs}.correct(refused)
	assert.True(t, behindNAT.works())
	assert.Equal(t, r.Listening, r.waysIn([]dial{behindNAT}))
	assert.Equal(t, "internet", r.verdict.Reach)
}

func TestARouterCannotCrowdOutTheNodesAddresses(t *testing.T) {
	r := &run{Node: Node{Addrs: addrs(private)}}
	var named []multiaddr.Multiaddr
	for port := range 1000 {
		named = append(named, addrs(fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", port))...)
	}
	kept := r.mostLikely(append(named, r.Addrs...))
	assert.Len(t, kept, maxAddrs)
	assert.Equal(t, r.Addrs[0], kept[0])
}
