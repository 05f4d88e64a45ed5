package query_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
	"herald/provider/kad/internal/query"
)

const key = "/ipns/name"

// inWorld runs a test with a node that has mapped a network of honest servers.
func inWorld(t *testing.T, servers int, test func(*testing.T, *world, *node)) {
	virtualtime.Test(t, func(t *testing.T) {
		w := newWorld(1, servers, 0, 0)
		test(t, w, w.join(t, "node").sweep())
	})
}

func (w *world) silence(silent bool, servers ...*server) {
	w.change(func() {
		for _, s := range servers {
			s.silent = silent
		}
	})
}

func timed(do func()) time.Duration {
	began := time.Now()
	do()
	return time.Since(began)
}

func TestOneServerCannotFillASearch(t *testing.T) {
	inWorld(t, 100, func(t *testing.T, w *world, n *node) {
		holders := w.holders(key)
		fastest := holders[0]
		fastest.roundTrip = time.Millisecond
		for i := range 500 {
			fastest.providers[key] = append(fastest.providers[key], peer.AddrInfo{ID: peer.ID(fmt.Sprint("invented", i))})
		}
		holders[15].providers[key] = []peer.AddrInfo{{ID: "real"}}
		for _, count := range []int{2, 20, 0} {
			found := n.providers(key, count)
			require.Contains(t, found[:min(len(found), 10)], peer.ID("real"))
			require.Len(t, found, map[int]int{2: 2, 20: 20, 0: 501}[count])
		}
		require.Less(t, timed(func() { n.providers(key, 1) }), 10*time.Millisecond, "the first comes at once")
	})
}

func TestASearchThatFindsNothingWaitsForTheLate(t *testing.T) {
	inWorld(t, 100, func(t *testing.T, w *world, n *node) {
		slow := w.holders(key)[7]
		slow.roundTrip, slow.values[key], slow.providers[key] = 600*time.Millisecond, value(1), []peer.AddrInfo{{ID: "real"}}
		require.Len(t, n.providers(key, 1), 1)
		require.EqualValues(t, 1, n.resolve(key, 16))
	})
}

func TestFindPeerDialsAMappedServerAloneAndAwaitsItsAddresses(t *testing.T) {
	inWorld(t, 100, func(t *testing.T, w *world, n *node) {
		sought := w.servers[7].id
		_, before := n.counts()
		_, err := n.FindPeer(t.Context(), sought)
		require.NoError(t, err)
		require.True(t, n.link.Identified(sought))
		_, after := n.counts()
		require.Equal(t, 1, after-before)
	})
}

func TestNothingWaitsForTheDead(t *testing.T) {
	for _, servers := range []int{5, 100} {
		inWorld(t, servers, func(t *testing.T, w *world, n *node) {
			w.plant(key, value(1), w.holders(key))
			w.silence(true, w.holders(key)[:2]...)
			for attempt := range 4 {
				took := timed(func() { require.EqualValues(t, 1, n.resolve(key, 0)) })
				require.True(t, attempt == 0 || took < 2*time.Second, "%d servers, attempt %d: %v", servers, attempt, took)
				time.Sleep(time.Minute)
			}
		})
	}
}

func TestAMapThatHasEveryHolderForDeadCostsOnlyTime(t *testing.T) {
	for _, c := range []struct{ servers, holders int }{{1, 1}, {5, 1}, {100, replication}} {
		inWorld(t, c.servers, func(t *testing.T, w *world, n *node) {
			holders := w.holders(key)[:c.holders]
			w.silence(true, holders...)
			require.Zero(t, n.resolve(key, 16))
			time.Sleep(10 * time.Second)
			w.silence(false, holders...)
			w.plant(key, value(1), holders)
			require.EqualValues(t, 1, n.resolve(key, 16), "%d servers", c.servers)
		})
	}
}

func TestASeenValueIsAFloorUntilItExpires(t *testing.T) {
	inWorld(t, 50, func(t *testing.T, w *world, n *node) {
		w.plant(key, value(5), w.servers)
		require.EqualValues(t, 5, n.resolve(key, 16))
		n.restart()
		w.plant(key, value(3), w.servers)
		require.EqualValues(t, 5, n.resolve(key, 1))
		require.EqualValues(t, 5, n.resolve(key, 0))
		time.Sleep(time.Minute)
		require.Zero(t, w.lacking(key, 5), "the holders are repaired")
		require.ErrorIs(t, n.PutValue(t.Context(), key, value(4)), query.ErrOldValue)

		n.validator.expiredBelow = 6
		w.plant(key, nil, w.servers)
		require.Zero(t, n.resolve(key, 16))
	})
}

func TestAPutIsCompletedAfterARestartOrAnOutage(t *testing.T) {
	for _, outage := range []bool{false, true} {
		inWorld(t, 100, func(t *testing.T, w *world, n *node) {
			for _, s := range w.holders(key)[:3] {
				s.roundTrip = 700 * time.Millisecond
			}
			require.NoError(t, n.PutValue(t.Context(), key, value(1)))
			require.LessOrEqual(t, w.lacking(key, 1), 7)
			require.GreaterOrEqual(t, w.lacking(key, 1), 3, "it does not wait for the slow")
			if outage {
				n.link.change(func() { n.link.cutOff = true })
				time.Sleep(2 * time.Minute)
				n.link.change(func() { n.link.cutOff = false })
			} else {
				n.restart()
			}
			time.Sleep(5 * time.Minute)
			require.Zero(t, w.lacking(key, 1), "outage: %t", outage)

			before, _ := n.counts()
			n.restart()
			time.Sleep(time.Minute)
			after, _ := n.counts()
			require.Equal(t, before, after, "a complete put is forgotten")
		})
	}
}

func TestAPutWhileDialsFailIsCompletedAfterwards(t *testing.T) {
	inWorld(t, 300, func(t *testing.T, w *world, n *node) {
		_, err := n.publish("another name")
		require.NoError(t, err)
		n.link.change(func() { n.link.noDials = true })
		// Whether the connected servers are enough for the caller does not matter here.
		_ = n.PutValue(t.Context(), key, value(1))
		time.Sleep(2 * time.Minute)
		require.Positive(t, w.lacking(key, 1))

		n.link.change(func() { n.link.noDials = false })
		time.Sleep(10 * time.Minute)
		require.Zero(t, w.lacking(key, 1))
	})
}

func TestAWaitForTheUploadLimitMakesNoServerLate(t *testing.T) {
	inWorld(t, 300, func(t *testing.T, w *world, n *node) {
		w.plant(key, value(1), w.holders(key))
		n.link.change(func() { n.link.throttle = 20 * time.Second })
		_, before := n.counts()
		require.EqualValues(t, 1, n.resolve(key, 16))
		_, after := n.counts()
		require.LessOrEqual(t, after-before, 3*replication, "it went on to servers far from the key")
	})
}

func TestOneIPGroupGetsOnlyItsShare(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		w := newWorld(1, 100, 0, 0)
		crowd := w.holders(key)[:15]
		for _, s := range crowd {
			s.addr = "crowd"
		}
		n := w.join(t, "node", func(n *node) {
			n.config.MaxPerGroup, n.config.GroupOf = 3, func(addr string) string { return addr }
		}).sweep()
		require.NoError(t, n.PutValue(t.Context(), key, value(1)))
		time.Sleep(time.Minute)
		holding := func(servers []*server) (count int) {
			w.change(func() {
				count = len(slices.DeleteFunc(slices.Clone(servers), func(s *server) bool { return s.values[key] == nil }))
			})
			return count
		}
		require.Equal(t, 3, holding(crowd))
		require.GreaterOrEqual(t, holding(w.servers), replication)
		closest, err := n.GetClosestPeers(t.Context(), key)
		require.NoError(t, err)
		require.Len(t, closest, replication)
		require.NotContains(t, closest, crowd[3].id)
	})
}

func TestAnEmptyRoutingTableDialsNobody(t *testing.T) {
	inWorld(t, 30, func(t *testing.T, _ *world, n *node) {
		require.NoError(t, n.Close())
		n.link.table = nil
		_, before := n.counts()
		n.restart()
		go n.sender.KeepWarm(t.Context())
		require.ErrorIs(t, n.PutValue(t.Context(), key, value(1)), query.ErrNoServer)
		require.EqualValues(t, 1, n.resolve(key, 16), "its own copy")
		time.Sleep(time.Hour)
		_, after := n.counts()
		require.Equal(t, before, after)
	})
}
