package pool_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
	"golang.org/x/time/rate"

	"herald/internal/testkit/virtualtime"
	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/pool"
	"herald/provider/kad/internal/sender"
)

// host's servers admit connections at go-libp2p's default rate for one address.
type host struct {
	mu     sync.Mutex
	open   map[peer.ID]bool
	admits map[peer.ID]*rate.Limiter
	dials  []time.Time
	peak   int
	// Each dial takes dialTime.
	dialTime time.Duration
}

func start(t *testing.T, config pool.Config) (*host, *pool.Pool) {
	h := &host{open: map[peer.ID]bool{}, admits: map[peer.ID]*rate.Limiter{}}
	p := pool.New(h, config)
	t.Cleanup(p.Close)
	return h, p
}

func (h *host) Dial(_ context.Context, server peermap.Contact, _ sender.OpenOptions) error {
	time.Sleep(h.dialTime)
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.admits[server.ID] == nil {
		h.admits[server.ID] = rate.NewLimiter(0.2, 16)
	}
	if h.dials = append(h.dials, time.Now()); !h.admits[server.ID].Allow() {
		return sender.ErrDial
	}
	h.open[server.ID] = true
	h.peak = max(h.peak, len(h.open))
	return nil
}

func (h *host) Connected(id peer.ID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.open[id]
}

func (h *host) Disconnect(id peer.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.open, id)
}

func (*host) Protect(peer.ID, bool) {}
func (*host) Use(peer.ID) pool.Use  { return pool.Unused }
func (*host) Outbound() []peer.ID   { return nil }
func (*host) Room() pool.Room       { return pool.Room{} }

func visit(t *testing.T, p *pool.Pool, server int, options sender.OpenOptions) {
	options.OnDial = func() {}
	release, err := p.Acquire(t.Context(), peermap.Contact{ID: peer.ID(fmt.Sprint(server))}, options)
	if err != nil {
		t.Error(err)
		return
	}
	time.Sleep(10 * time.Millisecond)
	release()
}

func TestNoServerIsDialedFasterThanItAllows(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		h, p := start(t, pool.Config{Connections: 2})
		for i := range 500 {
			visit(t, p, i%5, sender.OpenOptions{Urgent: i%7 == 0})
		}
		require.Len(t, h.dials, 500)
		require.Equal(t, 2, h.peak)
	})
}

func TestNoSecondExceedsTheDialRateAndUrgentSessionsPass(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		h, p := start(t, pool.Config{DialsPerSecond: 100})
		began := time.Now()
		var sessions sync.WaitGroup
		for i := range 500 {
			sessions.Go(func() { visit(t, p, i, sender.OpenOptions{}) })
		}
		time.Sleep(time.Second)
		visit(t, p, 500, sender.OpenOptions{Urgent: true})
		require.Less(t, time.Since(began), 1030*time.Millisecond)
		sessions.Wait()
		require.Less(t, time.Since(began), 5500*time.Millisecond)
		for i := 100; i < len(h.dials); i++ {
			require.GreaterOrEqual(t, h.dials[i].Sub(h.dials[i-100]), time.Second)
		}
		setting, _ := p.Bottleneck()
		require.Equal(t, "MaxDialsPerSecond", setting)
	})
}

// besideSweep runs a test one second into a sweep of 600 dials, and returns how long that took.
func besideSweep(t *testing.T, test func(t *testing.T, lookUp func(dials int))) (took time.Duration) {
	virtualtime.Test(t, func(t *testing.T) {
		_, p := start(t, pool.Config{DialsPerSecond: 100})
		began, next := time.Now(), 0
		visitNew := func(sessions *sync.WaitGroup, count int, options sender.OpenOptions) {
			for i := range count {
				server := next + i
				sessions.Go(func() { visit(t, p, server, options) })
			}
			next += count
		}
		var sweep sync.WaitGroup
		visitNew(&sweep, 600, sender.OpenOptions{})
		time.Sleep(time.Second)
		test(t, func(dials int) {
			var lookup sync.WaitGroup
			visitNew(&lookup, dials, sender.OpenOptions{Urgent: true, Lookup: true})
			lookup.Wait()
		})
		sweep.Wait()
		took = time.Since(began)
	})
	return took
}

func TestASweepLeavesRoomForTheNextLookupAndThenResumes(t *testing.T) {
	took := besideSweep(t, func(t *testing.T, lookUp func(int)) {
		lookUp(20)
		time.Sleep(time.Second)
		asked := time.Now()
		lookUp(30)
		require.Less(t, time.Since(asked), 20*time.Millisecond)
	})
	require.Less(t, took, 9*time.Second)
}

func TestATrickleOfLookupsHardlySlowsASweep(t *testing.T) {
	took := besideSweep(t, func(_ *testing.T, lookUp func(int)) {
		for range 5 {
			lookUp(1)
			time.Sleep(time.Second)
		}
	})
	require.Less(t, took, 6600*time.Millisecond)
}

func TestDialsUnderWayAreBoundedAndUrgentOnesFindRoom(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		h, p := start(t, pool.Config{PendingDials: 8, PendingDialsLimit: "the host"})
		h.dialTime = time.Second
		began := time.Now()
		var sessions sync.WaitGroup
		for i := range 21 {
			sessions.Go(func() { visit(t, p, i, sender.OpenOptions{}) })
		}
		time.Sleep(time.Millisecond)
		visit(t, p, 100, sender.OpenOptions{Urgent: true})
		require.Equal(t, time.Second, time.Since(began).Truncate(time.Second))
		sessions.Wait()
		require.Equal(t, 3*time.Second, time.Since(began).Truncate(time.Second))
		require.Equal(t, "the host allows 8 DHT dials at a time", p.Limit())
	})
}

func TestOnlyAWaitForAPlaceIsCrowded(t *testing.T) {
	for config, want := range map[pool.Config]bool{{Connections: 1}: true, {DialsPerSecond: 1}: false} {
		virtualtime.Test(t, func(t *testing.T) {
			h, p := start(t, config)
			var sessions sync.WaitGroup
			var crowded atomic.Bool
			for server := range 3 {
				options := sender.OpenOptions{}
				if server == 2 {
					options.Crowded = &crowded
				}
				sessions.Go(func() { visit(t, p, server, options) })
				time.Sleep(time.Millisecond)
			}
			require.False(t, h.Connected("2"))
			require.Equal(t, want, crowded.Load())
			sessions.Wait()
			require.False(t, crowded.Load())
		})
	}
}

func TestAnIdleConnectionIsClosedUnlessItIsKept(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		h, p := start(t, pool.Config{Connections: 2, ConnectionsLimit: "HighWater"})
		visit(t, p, 0, sender.OpenOptions{})
		visit(t, p, 1, sender.OpenOptions{Lookup: true})
		time.Sleep(time.Minute)
		require.Equal(t, [2]bool{false, true}, [2]bool{h.Connected("0"), h.Connected("1")})
		require.Empty(t, p.Limit())

		visit(t, p, 2, sender.OpenOptions{})
		visit(t, p, 3, sender.OpenOptions{})
		require.False(t, h.Connected("1"))
		require.Contains(t, p.Limit(), "HighWater")
	})
}
