package kad

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"herald/provider/kad/internal/query"
	"herald/provider/kad/internal/sender"
)

// Router finds providers, peers and values, and stores values, starting from a
// DHT's peer map and within its dialer's budget.
type Router = query.Router

// RouterConfig says how a Router asks.
type RouterConfig = query.Config

// ErrNoAnswer means that a look-up knew servers, but none replied.
var ErrNoAnswer = sender.ErrNoAnswer

// NewRouter returns the DHT's look-ups. Close it before the DHT.
func (d *DHT) NewRouter(config RouterConfig) *Router {
	return query.New(query.DHT{Name: string(d.config.Protocol), Replication: d.config.Replication, Sender: d.sender, Peers: hostPeers{&d.config}}, config)
}

// WithPublication returns the context for one publish of a name. In it a Router
// asks for a key once, and puts it to the servers that it asked.
func WithPublication(ctx context.Context) context.Context { return query.WithPublication(ctx) }

// KeepWarm keeps the whole peer map fresh until ctx ends, by at most one request
// to each server in an hour. It dials nobody while the routing table is empty.
func (d *DHT) KeepWarm(ctx context.Context) { d.sender.KeepWarm(ctx) }

// Crawl fills the peer map at once, by one visit to each server.
func (d *DHT) Crawl(ctx context.Context) error { return d.sender.Crawl(ctx) }

// LiveServers returns the number of servers that answered when they were last tried.
func (d *DHT) LiveServers() int { return d.sender.Live() }

// Nearest returns the live servers in the peer map that are closest to a key. It asks nobody.
func (d *DHT) Nearest(key []byte) (servers []peer.AddrInfo) {
	for _, contact := range d.sender.Nearest(key) {
		servers = append(servers, peer.AddrInfo{ID: contact.ID, Addrs: parseAddrs(unpackAddrs(contact.Addrs))})
	}
	return servers
}

// hostPeers is query.Peers on a libp2p host.
type hostPeers struct{ config *Config }

// Connected counts a relayed connection, which is all that some peers can offer.
func (p hostPeers) Connected(id peer.ID) bool {
	state := p.config.Dialer.host.Network().Connectedness(id)
	return state == network.Connected || state == network.Limited
}

func (p hostPeers) Identified(id peer.ID) bool {
	_, identified := p.config.Dialer.poolHost.agent(id)
	return identified
}

func (p hostPeers) Note(info peer.AddrInfo) {
	h := p.config.Dialer.host
	if info.ID == h.ID() || p.Connected(info.ID) {
		return
	}
	if keep := p.config.PeerAddrFilter; keep != nil {
		info.Addrs = keep(info.Addrs)
	} else if keep := p.config.AddrFilter; keep != nil {
		info.Addrs = keep(info.Addrs)
	}
	h.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.TempAddrTTL)
}

func (p hostPeers) Addrs(id peer.ID) peer.AddrInfo {
	return p.config.Dialer.host.Peerstore().PeerInfo(id)
}

func (p hostPeers) Connect(ctx context.Context, id peer.ID) error {
	if allowed := p.config.PeerFilter; allowed != nil && !allowed(p.Addrs(id)) {
		return errors.New("the query filter refuses the peer")
	}
	return p.config.Dialer.host.Connect(ctx, peer.AddrInfo{ID: id})
}
