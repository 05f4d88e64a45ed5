package dht

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/autoconf"
	kaddht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	manet "github.com/multiformats/go-multiaddr/net"

	"herald/configschema"
	"herald/internal/signal"
)

const (
	// firstJoinWait holds up the start, so that the first command finds a server.
	firstJoinWait = 2 * time.Second
	firstRedial   = time.Second
	// A node that knows too few servers tries again soon. One that knows enough
	// still visits its bootstrap peers now and then, which heals a partition.
	lastRedial   = 30 * time.Second
	settledVisit = 10 * time.Minute
	// maxJoins bounds the dials of a long list of members.
	maxJoins = 32
)

var publicBootstrapPeers = sync.OnceValue(func() []peer.AddrInfo {
	return append(readPeers(autoconf.FallbackBootstrapPeers), kaddht.GetDefaultBootstrapPeerAddrInfos()...)
})

func isPublicBootstrapPeer(info peer.AddrInfo) bool {
	return slices.ContainsFunc(publicBootstrapPeers(), func(known peer.AddrInfo) bool { return known.ID == info.ID })
}

// ShunsPublicBootstrap tells whether a node must stay away from the public
// bootstrap peers: it has a private DHT, and no router that joins through them.
func ShunsPublicBootstrap(plan *configschema.Plan) bool {
	return anyRouter(plan, (*settings).isPrivate) &&
		!anyRouter(plan, func(s *settings) bool { return s.isAmino() && len(s.bootstrap) == 0 })
}

// WithoutPublicBootstrap returns the peers among Kubo's Bootstrap entries, but for
// "auto" and the well-known public ones.
func WithoutPublicBootstrap(entries []string) []peer.AddrInfo {
	return slices.DeleteFunc(readPeers(entries), isPublicBootstrapPeer)
}

// inheritedBootstrap is the part of the node's Bootstrap list through which
// kad-dht rejoins when its table is empty.
func (r *router) inheritedBootstrap() []peer.AddrInfo {
	switch {
	case len(r.bootstrap) > 0 || r.isPrivate():
		return nil
	case r.isAmino():
		return r.env.BootstrapPeers
	}
	return slices.DeleteFunc(slices.Clone(r.env.BootstrapPeers), func(info peer.AddrInfo) bool {
		return isPublicBootstrapPeer(info) || !slices.ContainsFunc(info.Addrs, manet.IsPrivateAddr)
	})
}

// Bootstrap implements routing.Routing. Kubo calls it once the host listens.
func (r *router) Bootstrap(ctx context.Context) error {
	r.joining.Do(func() { r.startJoining(ctx) })
	return r.kad.Bootstrap(ctx)
}

// startJoining keeps in touch with BootstrapPeers and Members. kad-dht would dial
// two of them, only while its table is empty, and two minutes apart.
func (r *router) startJoining(ctx context.Context) {
	known := slices.Clone(r.bootstrap)
	for _, member := range r.members {
		known = withPeer(known, member)
	}
	joins := make(chan struct{}, maxJoins)
	// One list can serve all the nodes of a network.
	known = slices.DeleteFunc(known, func(info peer.AddrInfo) bool { return info.ID == r.env.Host.ID() })
	for _, info := range known {
		r.env.Host.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.PermanentAddrTTL)
		r.spawn(func(ctx context.Context) { r.keepJoined(ctx, info.ID, joins) })
	}
	ctx, cancel := context.WithTimeout(ctx, firstJoinWait)
	defer cancel()
	for len(known) > 0 && r.kad.RoutingTable().Size() == 0 && signal.Sleep(ctx, firstJoinWait/200) {
	}
}

func (r *router) keepJoined(ctx context.Context, id peer.ID, joins chan struct{}) {
	var tried time.Time
	failures := 0
	for pause := time.Duration(0); signal.Sleep(ctx, pause); pause = firstRedial {
		wait := min(firstRedial<<min(failures, 10)/2, lastRedial)
		if !r.needs(id) {
			wait = settledVisit
		}
		if !tried.IsZero() && time.Since(tried) < wait {
			continue
		}
		select {
		case joins <- struct{}{}:
		case <-ctx.Done():
			return
		}
		err := r.join(ctx, id)
		<-joins
		tried = time.Now()
		if failures++; err == nil && !r.needs(id) {
			failures = 0
		}
		if err != nil && ctx.Err() == nil {
			r.counters.add(bootstrapFailures)
			r.reportJoinFailure(id, err, failures)
		}
	}
}

// needs tells whether the routing table is the worse for lacking a known peer.
func (r *router) needs(id peer.ID) bool {
	table := r.kad.RoutingTable()
	if r.inTable(id) {
		return table.Size() < r.bucketSize && !r.connected(id)
	}
	return table.Size() < r.bucketSize || r.isMember[id] && table.UsefulNewPeer(id)
}

// reportJoinFailure is loud once, when a start-up race can no longer be the cause.
func (r *router) reportJoinFailure(id peer.ID, err error, failures int) {
	const loudAt = 3
	report := log.Debugf
	if failures == loudAt && r.kad.RoutingTable().Size() == 0 {
		report = log.Errorf
	}
	report("router %q cannot join %s through %s, and keeps trying: %v", r.name, r.protocol, id, err)
}

func (r *router) join(ctx context.Context, id peer.ID) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	h := r.env.Host
	if !r.connected(id) {
		r.counters.add(bootstrapDials)
		// The swarm's own back-off grows to minutes. Forcing a direct dial skips it.
		if h.Connect(network.WithForceDirectDial(ctx, "dht bootstrap"), peer.AddrInfo{ID: id}) != nil {
			if err := h.Connect(ctx, peer.AddrInfo{ID: id}); err != nil {
				return err
			}
		}
	}
	named, err := r.messenger.GetClosestPeers(ctx, id, h.ID())
	if err != nil {
		return fmt.Errorf("it does not answer as a server: %w", err)
	}
	wasEmpty := r.kad.RoutingTable().Size() == 0
	if r.inScope(id) && r.noteAnswer(id) {
		if wasEmpty && r.autoRefresh {
			r.kad.RefreshRoutingTable()
		}
		return nil
	}
	if !wasEmpty {
		return nil
	}
	// A peer that may not enter the table can still introduce those that may.
	var dialing sync.WaitGroup
	for _, other := range named[:min(len(named), r.bucketSize+1)] {
		if _, err := peer.IDFromBytes([]byte(other.ID)); err == nil && r.mayFollow(*other) {
			dialing.Go(func() { _ = r.kad.Host().Connect(ctx, *other) })
		}
	}
	dialing.Wait()
	if !r.inScope(id) {
		return fmt.Errorf("its address does not suit PublicIPNetwork=%t", r.public)
	}
	return errors.New("the routing table's filters or latency tolerance refuse it")
}
