package dht

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p-kbucket/peerdiversity"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/routing"
	manet "github.com/multiformats/go-multiaddr/net"

	"herald/routers"
	"herald/routers/dht/internal/lookup"
)

// requestTimeout bounds one request and its dial. kad-dht waits 10 s for a reply.
const requestTimeout = 15 * time.Second

var errQueryTimeout = fmt.Errorf("the look-up ran into QueryTimeout: %w", context.DeadlineExceeded)

// beginLookup returns the context of one look-up, which ends with QueryTimeout and
// with the router. Its cause says which.
func (r *router) beginLookup(parent context.Context) (ctx context.Context, end func()) {
	ctx, cancel := context.WithCancelCause(parent)
	unlink := context.AfterFunc(r.life, func() { cancel(errClosed) })
	stopTimer := func() bool { return false }
	if r.queryTimeout > 0 {
		// A deadline would reach the streams an instant before the context, and the
		// servers would be evicted for it.
		stopTimer = time.AfterFunc(r.queryTimeout, func() { cancel(errQueryTimeout) }).Stop
	}
	return ctx, func() {
		if errors.Is(context.Cause(ctx), errQueryTimeout) {
			r.counters.add(queryTimeouts)
		}
		stopTimer()
		unlink()
		cancel(nil)
	}
}

// reportFailure tells the caller of a look-up that has only a channel for its
// results. That the caller gave up, or closed the router, is no news to it.
func reportFailure(ctx context.Context, cause error) {
	if errors.Is(cause, errQueryTimeout) || ctx.Err() == nil && !errors.Is(cause, errClosed) {
		routers.ReportFailure(ctx, cause)
	}
}

// walksItself tells whether look-ups need more than kad-dht's walk can do.
func (r *router) walksItself() bool { return r.disjoint || r.atlas.size() > 0 }

// request asks one server, and returns the servers that it names.
type request func(ctx context.Context, server peer.ID) ([]*peer.AddrInfo, error)

// walk runs a look-up of our own, and returns who answered, closest first.
func (r *router) walk(ctx context.Context, key string, send request) ([]peer.ID, error) {
	shape := lookup.Shape{Paths: 1, Concurrency: r.concurrency, Resiliency: r.resiliency, Replication: r.bucketSize}
	seeds := r.crawledClosest(key, 2*r.bucketSize)
	switch {
	case r.disjoint:
		shape.Paths, shape.Concurrency = r.concurrency, 1
		r.counters.add(disjointLookups)
	case len(seeds) > 0:
		shape.Paths = 0
	}
	// Two seeds a path, so that one dead server does not end it.
	seeds = append(seeds, r.kad.RoutingTable().NearestPeers(kbucket.ConvertKey(key), max(r.bucketSize, 2*shape.Paths))...)
	if len(seeds) == 0 {
		return nil, r.errNoServers()
	}
	return lookup.Run(ctx, shape, key, seeds, func(ctx context.Context, server peer.ID) ([]peer.ID, error) {
		named, err := r.visit(ctx, server, send)
		return r.hearsay(named, key), err
	}), nil
}

func (r *router) errNoServers() error {
	return fmt.Errorf("no server of %s is known: %w", r.protocol, kbucket.ErrLookupFailure)
}

// visit sends a request and keeps the table and the query's observers informed,
// as kad-dht's walk does.
func (r *router) visit(ctx context.Context, server peer.ID, send request) (named []*peer.AddrInfo, err error) {
	if r.disjoint {
		r.counters.add(disjointRequests)
	}
	routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.SendingQuery, ID: server})
	bounded, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if err = r.kad.Host().Connect(bounded, peer.AddrInfo{ID: server}); err == nil {
		named, err = send(bounded, server)
	}
	switch {
	case err == nil:
		r.noteAnswer(server)
		routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.PeerResponse, ID: server, Responses: named})
	case ctx.Err() == nil:
		r.kad.RoutingTable().RemovePeer(server)
		r.atlas.forget(server)
		routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.QueryError, ID: server, Extra: err.Error()})
	}
	return named, err
}

// noteAnswer offers the table a server that has answered, and tells whether it is in.
func (r *router) noteAnswer(server peer.ID) bool {
	table := r.kad.RoutingTable()
	_, err := table.TryAddPeer(server, true, false)
	return err == nil && table.UpdateLastSuccessfulOutboundQueryAt(server, time.Now())
}

// hearsay returns the named servers that may be asked, and notes their addresses.
// The peer that is sought passes every filter.
func (r *router) hearsay(named []*peer.AddrInfo, key string) (ids []peer.ID) {
	named = named[:min(len(named), 2*r.bucketSize+1)]
	crowds := map[peerdiversity.PeerIPGroupKey]int{}
	for _, info := range named {
		for _, group := range r.ipGroups(*info) {
			crowds[group]++
		}
	}
	h := r.env.Host
	for _, info := range named {
		if _, err := peer.IDFromBytes([]byte(info.ID)); err != nil || info.ID == h.ID() {
			continue
		}
		crowded := slices.ContainsFunc(r.ipGroups(*info), func(group peerdiversity.PeerIPGroupKey) bool { return crowds[group] > r.maxPerGroup })
		known := peer.AddrInfo{ID: info.ID, Addrs: slices.Concat(info.Addrs, h.Peerstore().Addrs(info.ID))}
		if string(info.ID) == key || !crowded && r.mayFollow(known) {
			r.noteAddrs(*info)
			ids = append(ids, info.ID)
		}
	}
	return ids
}

// ipGroups returns each IP group of a peer once, or none if they are not limited.
func (r *router) ipGroups(info peer.AddrInfo) (groups []peerdiversity.PeerIPGroupKey) {
	if r.maxPerGroup == 0 {
		return nil
	}
	for _, addr := range r.keepAddrs(info.Addrs) {
		if ip, err := manet.ToIP(addr); err == nil {
			if group := peerdiversity.IPGroupKey(ip); group != "" && !slices.Contains(groups, group) {
				groups = append(groups, group)
			}
		}
	}
	return groups
}

func (r *router) noteAddrs(info peer.AddrInfo) {
	if info.ID != r.env.Host.ID() && !r.connected(info.ID) {
		r.env.Host.Peerstore().AddAddrs(info.ID, r.keepAddrs(info.Addrs), peerstore.TempAddrTTL)
	}
}

func (r *router) connected(id peer.ID) bool {
	return r.env.Host.Network().Connectedness(id) == network.Connected
}

// GetClosestPeers returns the servers that should hold a key. If the look-up is
// cut short it returns those found so far, and the cause.
func (r *router) GetClosestPeers(ctx context.Context, key string) (closest []peer.ID, err error) {
	if key == "" {
		return nil, errors.New("a look-up needs a key")
	}
	ctx, end := r.beginLookup(ctx)
	defer end()
	if r.walksItself() {
		closest, err = r.walk(ctx, key, func(ctx context.Context, server peer.ID) ([]*peer.AddrInfo, error) {
			return r.messenger.GetClosestPeers(ctx, server, peer.ID(key))
		})
		closest = closest[:min(len(closest), r.bucketSize)]
	} else {
		closest, err = r.kad.GetClosestPeers(ctx, key)
	}
	switch {
	case ctx.Err() != nil:
		return slices.DeleteFunc(closest, func(id peer.ID) bool { return !r.connected(id) }), context.Cause(ctx)
	case errors.Is(err, kbucket.ErrLookupFailure):
		return nil, r.errNoServers()
	}
	return closest, err
}

// FindPeer implements routing.PeerRouting.
func (r *router) FindPeer(ctx context.Context, id peer.ID) (info peer.AddrInfo, err error) {
	if err := errors.Join(id.Validate(), ctx.Err()); err != nil {
		return peer.AddrInfo{}, err
	}
	ctx, end := r.beginLookup(ctx)
	defer end()
	// kad-dht finds only a peer that it can dial, which QueryFilter may forbid.
	if r.walksItself() || !r.queryFilter.Open() {
		info, err = r.walkToPeer(ctx, id)
	} else {
		info, err = r.kad.FindPeer(ctx, id)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return peer.AddrInfo{}, context.Cause(ctx)
	case errors.Is(err, kbucket.ErrLookupFailure):
		return peer.AddrInfo{}, r.errNoServers()
	}
	return info, err
}

func (r *router) walkToPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	if info := r.kad.FindLocal(ctx, id); info.ID != "" {
		return info, nil
	}
	ctx, found := context.WithCancel(ctx)
	defer found()
	var heard atomic.Bool
	// Only a connection ends the search early: a server can name false addresses.
	_, err := r.walk(ctx, string(id), func(ctx context.Context, server peer.ID) ([]*peer.AddrInfo, error) {
		if server == id {
			found()
			return nil, context.Canceled
		}
		named, err := r.messenger.GetClosestPeers(ctx, server, id)
		if slices.ContainsFunc(named, func(info *peer.AddrInfo) bool { return info.ID == id }) {
			heard.Store(true)
		}
		return named, err
	})
	if err != nil {
		return peer.AddrInfo{}, err
	}
	if info := r.env.Host.Peerstore().PeerInfo(id); len(info.Addrs) > 0 && (heard.Load() || r.connected(id)) {
		return info, nil
	}
	return peer.AddrInfo{}, routing.ErrNotFound
}
