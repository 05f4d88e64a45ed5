package dht

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/routers"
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

// failure returns why a look-up fell short, or nil. That no server answered is no
// failure if the node's own records had a result, or are all that the DHT has.
func (r *router) failure(ctx context.Context, err error, found bool) error {
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case found || r.isOnlyServer():
		return nil
	case err == nil && r.stock && r.kad.RoutingTable().Size() == 0:
		return r.errNoServers()
	}
	return err
}

// isOnlyServer tells whether the node serves, and neither knows another server nor
// was told of one to join.
func (r *router) isOnlyServer() bool {
	isOther := func(info peer.AddrInfo) bool { return info.ID != r.env.Host.ID() }
	return r.mayServe() && slices.Contains(r.env.Host.Mux().Protocols(), r.protocol) &&
		r.kad.RoutingTable().Size() == 0 &&
		!slices.ContainsFunc(slices.Concat(r.bootstrap, r.members, r.inheritedBootstrap()), isOther)
}

func (r *router) errNoServers() error {
	return fmt.Errorf("no server of %s is known: %w", r.protocol, kbucket.ErrLookupFailure)
}

// noteAnswer offers the table a server that has answered, and tells whether it is in.
func (r *router) noteAnswer(server peer.ID) bool {
	table := r.kad.RoutingTable()
	_, err := table.TryAddPeer(server, true, false)
	return err == nil && table.UpdateLastSuccessfulOutboundQueryAt(server, time.Now())
}

func (r *router) connected(id peer.ID) bool {
	return r.env.Host.Network().Connectedness(id) == network.Connected
}

// GetClosestPeers returns the servers that should hold a key. If the look-up is
// cut short it returns those found so far, and the cause.
func (r *router) GetClosestPeers(ctx context.Context, key string) ([]peer.ID, error) {
	ctx, end := r.beginLookup(ctx)
	defer end()
	find := r.lookups.GetClosestPeers
	if r.stock {
		find = r.kad.GetClosestPeers
	}
	closest, err := find(ctx, key)
	switch {
	case ctx.Err() != nil:
		return slices.DeleteFunc(closest, func(id peer.ID) bool { return !r.connected(id) }), context.Cause(ctx)
	case errors.Is(err, kbucket.ErrLookupFailure):
		return nil, r.errNoServers()
	}
	return closest, err
}

// FindPeer implements routing.PeerRouting.
func (r *router) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	if err := errors.Join(id.Validate(), ctx.Err()); err != nil {
		return peer.AddrInfo{}, err
	}
	ctx, end := r.beginLookup(ctx)
	defer end()
	find := r.lookups.FindPeer
	// kad-dht finds only a peer that it can dial, which QueryFilter may forbid.
	if r.stock && r.queryFilter.Open() {
		find = r.kad.FindPeer
	}
	info, err := find(ctx, id)
	switch {
	case err != nil && ctx.Err() != nil:
		return peer.AddrInfo{}, context.Cause(ctx)
	case errors.Is(err, kbucket.ErrLookupFailure):
		return peer.AddrInfo{}, r.errNoServers()
	}
	return info, err
}
