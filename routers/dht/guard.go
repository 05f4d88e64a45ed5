package dht

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/ipfs/kubo/config"
	kaddht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

var errRefusedPeer = errors.New("QueryFilter refuses the peer")

// keepAddrs drops the addresses that this DHT neither announces nor dials.
func (r *router) keepAddrs(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	return multiaddr.FilterAddrs(addrs, func(addr multiaddr.Multiaddr) bool {
		if r.public {
			return r.env.LoopbackIsPublic || manet.IsPublicAddr(addr)
		}
		return r.env.Config.Routing.LoopbackAddressesOnLanDHT.WithDefault(config.DefaultLoopbackAddressesOnLanDHT) || !manet.IsIPLoopback(addr)
	})
}

// observed is a peer as the lists judge it: by where it is connected from, and
// only failing that by the addresses claimed for it.
func (r *router) observed(info peer.AddrInfo) peer.AddrInfo {
	conns := r.env.Host.Network().ConnsToPeer(info.ID)
	if len(conns) == 0 {
		return peer.AddrInfo{ID: info.ID, Addrs: r.keepAddrs(info.Addrs)}
	}
	seen := peer.AddrInfo{ID: info.ID}
	for _, conn := range conns {
		seen.Addrs = append(seen.Addrs, conn.RemoteMultiaddr())
	}
	return seen
}

// mayContact applies QueryFilter.
func (r *router) mayContact(info peer.AddrInfo) bool {
	if r.queryFilter.Open() || r.queryFilter.Admits(r.observed(info)) {
		return true
	}
	r.counters.add(queryRefusals)
	return false
}

// mayFollow tells whether a look-up goes on to a server that another has named.
func (r *router) mayFollow(info peer.AddrInfo) bool {
	inScope := kaddht.PrivateQueryFilter
	if r.public && !r.env.LoopbackIsPublic {
		inScope = kaddht.PublicQueryFilter
	}
	return inScope(nil, info) && r.mayContact(info)
}

// MayFollow is mayFollow for a client that must keep to the same filters.
func (r *router) MayFollow(info peer.AddrInfo) bool { return r.mayFollow(info) }

// inScope tells whether a connected peer is on the network, public or local, that
// this DHT is for. Members are, by the operator's word.
func (r *router) inScope(id peer.ID) bool {
	switch {
	case r.isMember[id]:
		return true
	case r.public:
		return r.env.LoopbackIsPublic || kaddht.PublicRoutingTableFilter(hostHolder{r.env.Host}, id)
	}
	return kaddht.PrivateRoutingTableFilter(hostHolder{r.env.Host}, id)
}

// hostHolder is all that kad-dht's filters want of a DHT.
type hostHolder struct{ host host.Host }

func (h hostHolder) Host() host.Host { return h.host }

// mayEnterTable applies RoutingTableFilter and Members.
func (r *router) mayEnterTable(id peer.ID) bool {
	if (!r.manual || r.isMember[id]) && (r.tableFilter.Open() || r.tableFilter.Admits(r.observed(r.env.Host.Peerstore().PeerInfo(id)))) {
		return true
	}
	r.counters.add(tableRefusals)
	return false
}

func (r *router) tooSlow(id peer.ID) bool {
	return r.env.Host.Peerstore().LatencyEWMA(id) > r.latencyTolerance
}

// considerConnected is kad-dht's routing table filter. It lets slow peers pass,
// since the admission check that follows measures them anew.
func (r *router) considerConnected(id peer.ID) bool {
	if !r.inScope(id) || !r.mayEnterTable(id) {
		return false
	}
	r.offerCandidate(id)
	return true
}

// guardedHost is the host as kad-dht sees it. kad-dht applies its query filter
// only to closer peers, and its table filter not to servers that answer a look-up, so
// the lists are enforced here, where nothing goes round them.
type guardedHost struct {
	host.Host
	router *router
}

func (h guardedHost) Connect(ctx context.Context, info peer.AddrInfo) error {
	info.Addrs = h.router.keepAddrs(info.Addrs)
	if !h.router.mayContact(peer.AddrInfo{ID: info.ID, Addrs: append(h.Host.Peerstore().Addrs(info.ID), info.Addrs...)}) {
		return errRefusedPeer
	}
	return h.Host.Connect(ctx, info)
}

func (h guardedHost) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	if !h.router.queryFilter.Open() {
		// Only the connection shows where the peer really is.
		if err := h.Connect(ctx, peer.AddrInfo{ID: id}); err != nil {
			return nil, err
		}
		if !h.router.mayContact(peer.AddrInfo{ID: id}) {
			return nil, errRefusedPeer
		}
	}
	return h.Host.NewStream(ctx, id, protocols...)
}

func (h guardedHost) Peerstore() peerstore.Peerstore {
	return guardedPeerstore{h.Host.Peerstore(), h.router}
}

type guardedPeerstore struct {
	peerstore.Peerstore
	router *router
}

// LatencyEWMA is the one question that the routing table asks before every
// admission, so it carries the verdict: no latency, or too much for any table.
// The table is locked meanwhile.
func (p guardedPeerstore) LatencyEWMA(id peer.ID) time.Duration {
	const refused = math.MaxInt64
	r := p.router
	if !r.mayEnterTable(id) {
		return refused
	}
	if r.tooSlow(id) {
		r.counters.add(latencyRefusals)
		return refused
	}
	r.offerCandidate(id)
	return 0
}

// RecordLatency follows each answered request, and evicts a peer that has become
// slow. The last one stays, as the way back in after congestion on our own side.
func (p guardedPeerstore) RecordLatency(id peer.ID, latency time.Duration) {
	p.Peerstore.RecordLatency(id, latency)
	r := p.router
	if !r.tooSlow(id) {
		return
	}
	<-r.opened
	if r.kad != nil && r.inTable(id) && r.kad.RoutingTable().Size() > 1 {
		r.kad.RoutingTable().RemovePeer(id)
		r.counters.add(latencyRefusals)
	}
}

func (r *router) inTable(id peer.ID) bool { return r.kad.RoutingTable().Find(id) != "" }
