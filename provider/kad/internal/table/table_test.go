package table

import (
	"fmt"
	"math"
	"testing"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/stretchr/testify/require"
)

const (
	self       = peer.ID("self")
	bucketSize = 20
)

// refusals makes the table turn servers down, as its filter on IP groups does with
// those that are over the limit or not connected.
type refusals struct {
	peerstore.Metrics
	refused map[peer.ID]bool
}

func (r refusals) LatencyEWMA(id peer.ID) time.Duration {
	if r.refused[id] {
		return math.MaxInt64
	}
	return 0
}

func newKeeper(t *testing.T, refused map[peer.ID]bool) *Keeper {
	table, err := kbucket.NewRoutingTable(bucketSize, kbucket.ConvertPeerID(self), time.Minute, refusals{refused: refused}, time.Hour, nil)
	require.NoError(t, err)
	return NewKeeper(table, self, bucketSize, func(id peer.ID) bool { return !refused[id] })
}

// serversIn returns servers of one arc, which are the same at each call.
func (k *Keeper) serversIn(bucket, arc, count int) (ids []peer.ID) {
	for i := 0; len(ids) < count; i++ {
		id := peer.ID(fmt.Sprint("server ", i))
		if in, at := k.place(id); in == bucket && at == arc {
			ids = append(ids, id)
		}
	}
	return ids
}

// sweep visits a bucket's range in order, and returns the first server of each arc.
func (k *Keeper) sweep(bucket int) (firsts []peer.ID) {
	for arc := range bucketSize {
		servers := k.serversIn(bucket, arc, bucketSize)
		for _, id := range servers {
			k.Answered(id, true)
		}
		firsts = append(firsts, servers[0])
	}
	return firsts
}

func TestASweepLeavesTheFirstServerOfEachArcInTheProtectedBuckets(t *testing.T) {
	k := newKeeper(t, nil)
	want := append(k.sweep(0), k.sweep(1)...)
	require.ElementsMatch(t, want, k.table.ListPeers())

	k.sweep(2)
	require.ElementsMatch(t, append(want, k.serversIn(2, 0, bucketSize)...), k.table.ListPeers(), "other buckets keep their first entries")
}

func TestAnswersEndTheChecksOfNewConnections(t *testing.T) {
	k := newKeeper(t, nil)
	servers := k.serversIn(0, 0, 2*bucketSize+1)
	for _, id := range servers[:bucketSize] {
		_, err := k.table.TryAddPeer(id, true, true)
		require.NoError(t, err)
	}
	newcomer := servers[2*bucketSize]
	require.True(t, k.table.UsefulNewPeer(newcomer))
	for _, id := range servers[bucketSize : 2*bucketSize] {
		k.Answered(id, true)
	}
	require.False(t, k.table.UsefulNewPeer(newcomer))
}

func TestARefusedServerCostsTheTableNoEntry(t *testing.T) {
	refused := map[peer.ID]bool{}
	k := newKeeper(t, refused)
	entries, newcomer := k.serversIn(0, 0, bucketSize), k.serversIn(0, 1, 1)[0]
	for _, id := range entries {
		k.Answered(id, true)
	}
	refused[newcomer] = true
	k.Answered(newcomer, true)
	require.ElementsMatch(t, entries, k.table.ListPeers())

	for _, id := range entries {
		refused[id] = true
	}
	k.Answered(newcomer, true)
	require.ElementsMatch(t, entries, k.table.ListPeers(), "with no entry connected")
}
