package query

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/provider/kad/internal/sender"
)

// maxPeerDials bounds how often servers can make FindPeer dial, by naming new addresses.
const maxPeerDials = 8

// GetClosestPeers returns the live servers that should hold a key, closest first.
// If ctx ends first, it returns those found so far and the context's error.
func (r *Router) GetClosestPeers(ctx context.Context, key string) ([]peer.ID, error) {
	shape := r.shape([]byte(key))
	shape.Settle, shape.Burst = shape.Width, shape.Width
	s, err := r.search(ctx, []byte(key), sender.WantPeers, shape)
	if err != nil {
		return nil, err
	}
	defer r.background(s.Close)
	s.Lookup.Patient = true // Callers store records on them, so no stand-in will do.
	err = s.Run(ctx, func(peer.ID, sender.Reply) bool { return false }, nil)
	closest, _ := s.Closest()
	return closest[:min(len(closest), r.dht.Replication)], err
}

// FindPeer returns a peer's addresses. Only a connection to the peer ends the
// search early, because a server can name false addresses.
func (r *Router) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	peers := r.dht.Peers
	if err := id.Validate(); err != nil {
		return peer.AddrInfo{}, err
	}
	if peers.Connected(id) {
		return peers.Addrs(id), nil
	}
	shape := r.shape([]byte(id))
	shape.Direct = true
	s, err := r.search(ctx, []byte(id), sender.WantPeers, shape)
	if err != nil {
		return peer.AddrInfo{}, err
	}
	defer r.background(s.Close)
	var dialing sync.WaitGroup
	defer dialing.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	dials, noted := 0, false
	s.Lookup.Patient = true
	err = s.Run(ctx, func(_ peer.ID, reply sender.Reply) bool {
		for _, named := range reply.Named {
			if named.ID != id {
				continue
			}
			known := len(peers.Addrs(id).Addrs)
			noted = noted || !peers.Connected(id)
			peers.Note(named)
			if known = len(peers.Addrs(id).Addrs) - known; dials == 0 || known > 0 && dials < maxPeerDials {
				dials++
				dialing.Go(func() { _ = peers.Connect(ctx, id) })
			}
			s.Lookup.Patient = false
		}
		return false
	}, func() bool {
		// The map keeps only a server's best addresses, and the caller wants all.
		return peers.Connected(id) && (noted || peers.Identified(id))
	})

	if info := peers.Addrs(id); peers.Connected(id) || dials > 0 && len(info.Addrs) > 0 {
		return info, nil
	}
	if err == nil {
		err = routing.ErrNotFound
	}
	return peer.AddrInfo{}, err
}
