package lookup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/assert"

	"herald/internal/testkit/virtualtime"
)

const key = "key"

// ranked returns servers in order of their distance from the key.
func ranked(count int) (ids []peer.ID) {
	for i := range count {
		ids = append(ids, peer.ID(fmt.Sprint(i)))
	}
	return kbucket.SortClosestPeers(ids, kbucket.ConvertKey(key))
}

func TestFindsTheClosestLiveServers(t *testing.T) {
	servers := ranked(400)
	dead := func(id peer.ID) bool { return slices.Index(servers, id)%3 == 1 }
	want := slices.DeleteFunc(slices.Clone(servers), dead)[:5]
	for _, shape := range []Shape{{1, 10, 3, 5}, {1, 1, 1, 5}, {4, 1, 3, 5}, {0, 1, 3, 5}} {
		virtualtime.Test(t, func(t *testing.T) {
			var asked sync.Map
			got := Run(t.Context(), shape, key, servers[390:], func(ctx context.Context, id peer.ID) ([]peer.ID, error) {
				_, again := asked.LoadOrStore(id, true)
				assert.False(t, again)
				if dead(id) {
					time.Sleep(15 * time.Second)
					return nil, errors.New("timeout")
				}
				half := max(0, slices.Index(servers, id)/2-3)
				return servers[half : half+10], nil
			})
			assert.Equal(t, want, got[:5], "%+v", shape)
		})
	}
}

func TestALiarCapturesOnlyItsOwnPath(t *testing.T) {
	servers := ranked(30)
	holder, liars, honestStep, seeds := servers[0], servers[1:10], servers[20], servers[28:]
	reaches := func(shape Shape) (reached bool) {
		virtualtime.Test(t, func(t *testing.T) {
			reached = slices.Contains(Run(t.Context(), shape, key, seeds, func(_ context.Context, id peer.ID) ([]peer.ID, error) {
				switch id {
				case seeds[1]:
					time.Sleep(time.Millisecond)
					return []peer.ID{honestStep}, nil
				case honestStep:
					return []peer.ID{holder}, nil
				}
				return liars, nil
			}), holder)
		})
		return reached
	}
	assert.False(t, reaches(Shape{Paths: 1, Concurrency: 2, Resiliency: 3, Replication: 5}))
	assert.True(t, reaches(Shape{Paths: 2, Concurrency: 1, Resiliency: 3, Replication: 5}))
}

func TestEndlessReferralsEnd(t *testing.T) {
	servers := ranked(5000)
	var requests atomic.Int64
	Run(t.Context(), Shape{2, 1, 3, 5}, key, servers[4998:], func(context.Context, peer.ID) ([]peer.ID, error) {
		return []peer.ID{servers[max(0, 4998-requests.Add(1))]}, nil
	})
	assert.Less(t, requests.Load(), int64(300))
}
