package netsim

import (
	"context"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/pool"
	"herald/provider/kad/internal/sender"
)

// host is a pool.Host on which nothing but the provider runs.
type host struct{ *Network }

func (h host) Connected(id peer.ID) bool {
	reachable := h.reaches(h.byID[id])
	h.mu.Lock()
	defer h.mu.Unlock()
	return reachable && (h.open[id] || h.kept[h.byID[id]])
}

func (h host) Dial(ctx context.Context, server peermap.Contact, options sender.OpenOptions) error {
	err := h.dial(ctx, h.byID[server.ID], options.DialTimeout)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.open[server.ID] = err == nil
	return err
}

func (h host) Disconnect(id peer.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.open, id)
}

func (host) Protect(peer.ID, bool) {}
func (host) Use(peer.ID) pool.Use  { return pool.Unused }
func (host) Outbound() []peer.ID   { return nil }
func (host) Room() pool.Room       { return pool.Room{} }

// Close ends the connections of a network that has a budget.
func (n *Network) Close() {
	if n.pool != nil {
		n.pool.Close()
	}
}
