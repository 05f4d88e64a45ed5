package dht

import (
	"context"
	"slices"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/signal"
)

// offerCandidate names a server that may find its bucket full. It never blocks.
func (r *router) offerCandidate(id peer.ID) {
	select {
	case r.candidates <- id:
	default:
	}
}

func (r *router) bucketOf(id peer.ID) int {
	return kbucket.CommonPrefixLen(r.kad.PeerKey(), kbucket.ConvertPeerID(id))
}

// keepPending gives each full bucket one waiting candidate.
func (r *router) keepPending(ctx context.Context) {
	waiting := map[int]bool{}
	freed := make(chan int)
	for {
		select {
		case <-ctx.Done():
			return
		case bucket := <-freed:
			delete(waiting, bucket)
		case id := <-r.candidates:
			bucket := r.bucketOf(id)
			if waiting[bucket] || r.kad.RoutingTable().UsefulNewPeer(id) || r.inTable(id) {
				continue
			}
			waiting[bucket] = true
			r.spawn(func(ctx context.Context) {
				if r.awaitPlace(ctx, id) {
					r.counters.add(pendingAdmitted)
				} else {
					r.counters.add(pendingDropped)
				}
				select {
				case freed <- bucket:
				case <-ctx.Done():
				}
			})
		}
	}
}

// awaitPlace admits a candidate if a place comes free in time. Meanwhile it tries
// each incumbent that is not connected, and evicts the first that fails.
func (r *router) awaitPlace(ctx context.Context, candidate peer.ID) bool {
	ctx, cancel := context.WithTimeout(ctx, r.pendingTimeout)
	defer cancel()
	table := r.kad.RoutingTable()
	tried := map[peer.ID]bool{}
	for {
		if table.UsefulNewPeer(candidate) || r.inTable(candidate) {
			return r.probe(ctx, candidate) == nil && r.noteAnswer(candidate)
		}
		if incumbent, found := r.stalestIncumbent(r.bucketOf(candidate), tried); found {
			tried[incumbent] = true
			if r.probe(ctx, incumbent) == nil {
				r.noteAnswer(incumbent)
			} else {
				// If the candidate fails too, the fault may be our own network's.
				if r.probe(ctx, candidate) != nil {
					return false
				}
				table.RemovePeer(incumbent)
				return r.noteAnswer(candidate)
			}
		}
		if !signal.Sleep(ctx, min(time.Second, r.pendingTimeout/10)) {
			return false
		}
	}
}

func (r *router) stalestIncumbent(bucket int, except map[peer.ID]bool) (peer.ID, bool) {
	absent := slices.DeleteFunc(r.kad.RoutingTable().GetPeerInfos(), func(p kbucket.PeerInfo) bool {
		return except[p.Id] || r.connected(p.Id) || r.bucketOf(p.Id) != bucket
	})
	if len(absent) == 0 {
		return "", false
	}
	return slices.MinFunc(absent, func(a, b kbucket.PeerInfo) int {
		return a.LastSuccessfulOutboundQueryAt.Compare(b.LastSuccessfulOutboundQueryAt)
	}).Id, true
}

// probe is kad-dht's admission check.
func (r *router) probe(ctx context.Context, id peer.ID) error {
	ctx, cancel := context.WithTimeout(ctx, r.refreshTimeout)
	defer cancel()
	_, err := r.messenger.GetClosestPeers(ctx, id, id)
	return err
}
