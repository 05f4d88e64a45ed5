package kad

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"

	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/pool"
	"herald/provider/kad/internal/sender"
)

// The tags of kad-dht and of the provider in the connection manager.
const (
	routingTableTag = "kbucket"
	sessionTag      = "herald-provide"
)

// poolHost is a pool.Host on a libp2p host.
type poolHost struct {
	host.Host
	inUse atomic.Pointer[func(peer.ID) bool]
	// dhts has the protocols of the node's DHTs as its keys.
	dhts sync.Map
}

func (h *poolHost) Connected(id peer.ID) bool {
	return h.Network().Connectedness(id) == network.Connected
}

func (h *poolHost) Dial(ctx context.Context, server peermap.Contact, options sender.OpenOptions) error {
	// Forcing skips the swarm's back-off, which would outlast an outage; the
	// peer map has its own.
	ctx, cancel := context.WithTimeout(network.WithForceDirectDial(ctx, "provide"), options.DialTimeout)
	defer cancel()
	err := h.connect(ctx, peer.AddrInfo{ID: server.ID, Addrs: parseAddrs(unpackAddrs(server.Addrs))}, !options.Lookup)
	if err == nil {
		return nil
	}
	if shortage := dialShortage(err); shortage != nil {
		return fmt.Errorf("%w: %w", sender.ErrShortage, shortage)
	}
	return fmt.Errorf("%w: %w", sender.ErrDial, err)
}

func (h *poolHost) connect(ctx context.Context, server peer.AddrInfo, awaitIdentify bool) error {
	if awaitIdentify {
		return h.Connect(ctx, server)
	}
	h.Peerstore().AddAddrs(server.ID, server.Addrs, peerstore.TempAddrTTL)
	_, err := h.Network().DialPeer(ctx, server.ID)
	return err
}

// agent returns the software that a peer claims, once identify has ended.
func (h *poolHost) agent(id peer.ID) (name string, identified bool) {
	stored, _ := h.Peerstore().Get(id, "AgentVersion")
	name, identified = stored.(string)
	return name, identified
}

func (h *poolHost) Disconnect(id peer.ID) {
	if h.carriesTraffic(id) {
		return
	}
	for _, c := range h.Network().ConnsToPeer(id) {
		if c.Stat().Direction != network.DirOutbound {
			continue
		}
		if err := c.Close(); err != nil {
			log.Debugf("closing the connection to %s: %v", id, err)
		}
	}
}

func (h *poolHost) Protect(id peer.ID, protect bool) {
	if protect {
		h.ConnManager().Protect(id, sessionTag)
	} else {
		h.ConnManager().Unprotect(id, sessionTag)
	}
}

func (h *poolHost) Use(id peer.ID) pool.Use {
	switch manager := h.ConnManager(); {
	case h.carriesTraffic(id) || h.tagged(id):
		return pool.Shared
	case manager.IsProtected(id, routingTableTag):
		return pool.RoutingTable
	case manager.IsProtected(id, ""):
		return pool.Shared
	}
	return pool.Unused
}

// tagged reports whether another part of the node values the peer. A mere place
// in a routing table needs no connection.
func (h *poolHost) tagged(id peer.ID) bool {
	if info := h.ConnManager().GetTagInfo(id); info != nil {
		for tag, value := range info.Tags {
			if value > 0 && tag != routingTableTag {
				return true
			}
		}
	}
	return false
}

// carriesTraffic reports whether a peer has any stream but identify's and the
// DHT's. kad-dht keeps its streams open for ever, and repeats a request that a
// closed connection cuts short.
func (h *poolHost) carriesTraffic(id peer.ID) bool {
	for _, c := range h.Network().ConnsToPeer(id) {
		for _, stream := range c.GetStreams() {
			// A stream that has just been opened has no protocol yet.
			if p := stream.Protocol(); p != "" && !strings.HasPrefix(string(p), "/ipfs/id/") && !h.isDHT(p) {
				return true
			}
		}
	}
	inUse := h.inUse.Load()
	return inUse != nil && (*inUse)(id)
}

func (h *poolHost) isDHT(id protocol.ID) bool {
	_, own := h.dhts.Load(id)
	return own || strings.Contains(string(id), "/kad/")
}

func (h *poolHost) Outbound() (servers []peer.ID) {
	for _, c := range h.Network().Conns() {
		id := c.RemotePeer()
		protocols, _ := h.Peerstore().GetProtocols(id)
		if c.Stat().Direction == network.DirOutbound && slices.ContainsFunc(protocols, h.isDHT) && !h.protectedByOthers(id) {
			servers = append(servers, id)
		}
	}
	return servers
}

// protectedByOthers sees past kad-dht's protection, as to that of a peering. The
// connection manager tells of other tags only when one is taken away.
func (h *poolHost) protectedByOthers(id peer.ID) bool {
	manager := h.ConnManager()
	if !manager.IsProtected(id, routingTableTag) {
		return manager.IsProtected(id, "")
	}
	defer manager.Protect(id, routingTableTag)
	return manager.Unprotect(id, routingTableTag)
}

func (h *poolHost) Room() (room pool.Room) {
	consider := func(name string, size, used int) {
		if size < math.MaxInt32 && (room.Limit == "" || size-used < room.Free) {
			room = pool.Room{Limit: "the resource manager's System." + name, Size: size, Free: size - used}
		}
	}
	_ = h.Network().ResourceManager().ViewSystem(func(scope network.ResourceScope) error {
		if limiter, ok := scope.(rcmgr.ResourceScopeLimiter); ok {
			limit, used := limiter.Limit(), scope.Stat()
			consider("ConnsOutbound", limit.GetConnLimit(network.DirOutbound), used.NumConnsOutbound)
			consider("Conns", limit.GetConnTotalLimit(), used.NumConnsOutbound+used.NumConnsInbound)
			consider("FD", limit.GetFDLimit(), used.NumFD)
		}
		return nil
	})
	return room
}

// dialedAddr returns the binary multiaddr at which the host reached a server, or "".
func (h *poolHost) dialedAddr(id peer.ID) string {
	for _, c := range h.Network().ConnsToPeer(id) {
		if c.Stat().Direction == network.DirOutbound && !c.Stat().Limited {
			return string(c.RemoteMultiaddr().Bytes())
		}
	}
	return ""
}
