// Package table tells kad-dht's routing table what Herald's requests have shown,
// as kad-dht's own look-ups would, and keeps its farthest buckets evenly spread.
package table

import (
	"math/bits"
	"slices"
	"sync"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/internal/keyspace"
)

// protectedBuckets are those whose connections kad-dht shields from trimming. They
// span three quarters of the keyspace.
const protectedBuckets = 2

// Keeper looks after one routing table. Its methods may be called concurrently.
type Keeper struct {
	table      *kbucket.RoutingTable
	self       keyspace.Position
	bucketSize int
	connected  func(peer.ID) bool
	// mu keeps other answers from taking the place that a swap has freed.
	mu sync.Mutex
}

// NewKeeper returns the keeper of the table of the node self.
func NewKeeper(table *kbucket.RoutingTable, self peer.ID, bucketSize int, connected func(peer.ID) bool) *Keeper {
	return &Keeper{table: table, self: keyspace.Locate([]byte(self)), bucketSize: bucketSize, connected: connected}
}

// Answered offers the table a server that has replied.
//
// It enters for good. kad-dht's first entries give way to any newcomer for some
// minutes, and while one is left, each new connection costs a request to check it.
func (k *Keeper) Answered(id peer.ID, newlyConnected bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.admit(id) && newlyConnected {
		k.spread(id)
	}
}

// Gone takes a dead server out, so that the node stops naming it to others.
func (k *Keeper) Gone(id peer.ID) { k.table.RemovePeer(id) }

func (k *Keeper) admit(id peer.ID) bool {
	if k.table.UpdateLastSuccessfulOutboundQueryAt(id, time.Now()) {
		return true
	}
	if !k.table.UsefulNewPeer(id) {
		return false
	}
	_, err := k.table.TryAddPeer(id, true, false)
	return err == nil
}

// spread lets a server into a full bucket if no entry lies in its arc.
//
// A bucket fills with the servers of the first key or two that the node visits.
// With one in each arc instead, the same connections reach a holder of most keys
// in a network of a thousand servers, and come nearer to every key in a larger one.
func (k *Keeper) spread(id peer.ID) {
	bucket, arc := k.place(id)
	if bucket >= protectedBuckets {
		return
	}
	arcs := make([][]kbucket.PeerInfo, k.bucketSize)
	entries := 0
	for _, entry := range k.table.GetPeerInfos() {
		if in, at := k.place(entry.Id); in == bucket {
			arcs[at] = append(arcs[at], entry)
			entries++
		}
	}
	if entries < k.bucketSize || len(arcs[arc]) > 0 {
		return
	}
	surplus := k.surplus(arcs)
	if surplus == "" {
		return
	}
	k.table.RemovePeer(surplus)
	if !k.admit(id) { // The table's filters have the last word.
		k.admit(surplus)
	}
}

// place divides a bucket's range into as many equal arcs as it has entries.
func (k *Keeper) place(id peer.ID) (bucket, arc int) {
	position := keyspace.Locate([]byte(id))
	bucket = position.Shared(k.self)
	at, _ := bits.Mul64(uint64(position)<<(bucket+1), uint64(k.bucketSize))
	return bucket, int(at)
}

// surplus returns the newest entry that can give way, or "". The oldest of each arc
// stays, so that a flood of new identities cannot take over a bucket. So does one
// that is not connected, which the filter on IP groups would not let back in.
func (k *Keeper) surplus(arcs [][]kbucket.PeerInfo) peer.ID {
	var newest kbucket.PeerInfo
	for _, entries := range arcs {
		slices.SortFunc(entries, func(a, b kbucket.PeerInfo) int { return a.AddedAt.Compare(b.AddedAt) })
		for _, entry := range entries[min(1, len(entries)):] {
			if !entry.AddedAt.Before(newest.AddedAt) && k.connected(entry.Id) {
				newest = entry
			}
		}
	}
	return newest.Id
}
