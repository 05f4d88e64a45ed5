package query_test

import (
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
)

// hindrances keep live servers from answering a look-up that is in a hurry.
var hindrances = map[string]func(*world, *node, []*server){
	"slow": func(w *world, _ *node, servers []*server) {
		w.change(func() {
			for _, s := range servers {
				s.roundTrip = 3 * time.Second
			}
		})
	},
	"backing off": func(w *world, n *node, servers []*server) {
		w.silence(true, servers...)
		_, _ = n.GetClosestPeers(n.t.Context(), key)
		time.Sleep(10 * time.Second)
		w.silence(false, servers...)
	},
	"no room for a dial": func(w *world, _ *node, servers []*server) {
		w.change(func() {
			for _, s := range servers {
				s.shortages = 2
			}
		})
	},
}

// whileHindered runs a test for each hindrance to the 12 closest servers of key.
func whileHindered(t *testing.T, test func(t *testing.T, w *world, n *node, hindered []*server)) {
	for name, hinder := range hindrances {
		t.Run(name, func(t *testing.T) {
			inWorld(t, 100, func(t *testing.T, w *world, n *node) {
				hindered := w.holders(key)[:12]
				hinder(w, n, hindered)
				test(t, w, n, hindered)
			})
		})
	}
}

func TestAHinderedServerStillGivesItsProvider(t *testing.T) {
	whileHindered(t, func(t *testing.T, w *world, n *node, hindered []*server) {
		w.change(func() { hindered[3].providers[key] = []peer.AddrInfo{{ID: "real"}} })
		require.Len(t, n.providers(key, 1), 1)
	})
}

func TestAStaleMinorityDoesNotEndAResolve(t *testing.T) {
	whileHindered(t, func(t *testing.T, w *world, n *node, hindered []*server) {
		w.plant(key, value(1), w.holders(key))
		w.plant(key, value(2), hindered)
		require.EqualValues(t, 2, n.resolve(key, 16))
	})
}

func TestAStaleMinorityDoesNotTakeASequenceNumberBack(t *testing.T) {
	whileHindered(t, func(t *testing.T, w *world, n *node, hindered []*server) {
		w.plant(key, value(1), w.holders(key))
		w.plant(key, value(5), hindered)
		sequence, err := n.publish(key)
		require.NoError(t, err)
		require.EqualValues(t, 6, sequence)
	})
}

func TestAPutReachesHinderedServers(t *testing.T) {
	whileHindered(t, func(t *testing.T, w *world, n *node, _ []*server) {
		require.NoError(t, n.PutValue(t.Context(), key, value(1)))
		time.Sleep(20 * time.Second)
		require.Zero(t, w.lacking(key, 1))
	})
}

func TestHinderedServersAreAmongTheClosest(t *testing.T) {
	whileHindered(t, func(t *testing.T, _ *world, n *node, hindered []*server) {
		closest, err := n.GetClosestPeers(t.Context(), key)
		require.NoError(t, err)
		for _, s := range hindered {
			require.Contains(t, closest, s.id)
		}
	})
}

func TestASearchThatFindsNothingWaitsOutADeadServerOnce(t *testing.T) {
	inWorld(t, 100, func(t *testing.T, w *world, n *node) {
		w.silence(true, w.holders(key)[:5]...)
		require.GreaterOrEqual(t, timed(func() { n.providers(key, 1) }), 15*time.Second)
		require.Less(t, timed(func() { n.providers(key, 1) }), 2*time.Second)
	})
}

func TestASearchTriesButDoesNotWaitForServersThatTheSweepCouldNotReach(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		w := newWorld(1, 100, 0, 0)
		unreached := slices.DeleteFunc(w.holders(key), func(s *server) bool { return s == w.servers[0] })[:5]
		w.silence(true, unreached...)
		n := w.join(t, "node").sweep()
		require.Less(t, timed(func() { require.Empty(t, n.providers(key, 1)) }), 3*time.Second)

		time.Sleep(10 * time.Second)
		w.change(func() {
			returned := unreached[2]
			returned.silent, returned.providers[key] = false, []peer.AddrInfo{{ID: "real"}}
		})
		require.Len(t, n.providers(key, 1), 1)
	})
}

func TestAServerTooFarAwayForTheSweepIsFoundByTheSecondSearch(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		w := newWorld(1, 100, 0, 0)
		far := w.holders(key)[3]
		far.roundTrip, far.providers[key] = 2*time.Second, []peer.AddrInfo{{ID: "real"}}
		n := w.join(t, "node").sweep()
		n.providers(key, 1)
		time.Sleep(20 * time.Second)
		require.Len(t, n.providers(key, 1), 1)
	})
}

func TestDoubtCostsAResolveDialsButNoRequests(t *testing.T) {
	inWorld(t, 200, func(t *testing.T, w *world, n *node) {
		// A spell in which half of the servers are silent has the node doubt them all.
		w.silence(true, w.servers[100:]...)
		n.measure(names("spell", 4), func(key string) { n.resolve(key, 16) })
		w.silence(false, w.servers[100:]...)
		time.Sleep(time.Hour)
		_, err := n.GetClosestPeers(t.Context(), key)
		require.NoError(t, err)
		time.Sleep(2 * connectionIdle)

		w.plant(key, value(1), w.holders(key))
		_, before := n.counts()
		resolve := n.measure([]string{key}, func(key string) { require.EqualValues(t, 1, n.resolve(key, 16)) })
		_, after := n.counts()
		require.Greater(t, float64(after-before), resolve.requests)
		require.LessOrEqual(t, resolve.requests, replication+1.0)
	})
}

func TestTheDeadAreTriedAgainOnlyWhileDialsAreToSpare(t *testing.T) {
	for queue, want := range map[time.Duration]int{0: 1, 200 * time.Millisecond: 0} {
		inWorld(t, 200, func(t *testing.T, w *world, n *node) {
			dead := w.holders(key)[0]
			w.silence(true, dead)
			w.plant(key, value(1), w.holders(key))
			n.resolve(key, 16)
			time.Sleep(time.Hour)

			elsewhere := names("elsewhere", 1)[0]
			require.NotContains(t, closestOf(w.servers, elsewhere), dead)
			w.plant(elsewhere, value(1), w.holders(elsewhere))
			w.change(func() { n.link.queue, dead.dials = queue, 0 })
			n.resolve(elsewhere, 16)
			require.EqualValues(t, 1, n.resolve(key, 16))
			w.change(func() { require.Equal(t, want, dead.dials, "dials wait %v", queue) })
		})
	}
}

// afterExodus has a node find out that a third of the servers have left, though none of key's.
func afterExodus(t *testing.T, test func(t *testing.T, w *world, n *node, holders []*server)) {
	inWorld(t, 400, func(t *testing.T, w *world, n *node) {
		holders := w.holders(key)
		for i, s := range w.servers {
			w.silence(i%3 == 1 && !slices.Contains(holders, s), s)
		}
		for _, name := range names("other", 4) {
			w.plant(name, value(1), w.holders(name))
			n.resolve(name, 16)
		}
		time.Sleep(20 * time.Second)
		w.plant(key, value(1), holders)
		test(t, w, n, holders)
	})
}

func TestJustAfterManyHaveLeftNineVotesEndAResolve(t *testing.T) {
	afterExodus(t, func(t *testing.T, w *world, n *node, holders []*server) {
		w.silence(true, holders[9:]...)
		require.Less(t, timed(func() { require.EqualValues(t, 1, n.resolve(key, 16)) }), 3*time.Second)
	})
}

func TestSlowHoldersOfTheNewestValueAreWaitedForAfterManyHaveLeft(t *testing.T) {
	for stale, pause := range map[int]time.Duration{8: 0, 10: 2 * time.Minute} {
		afterExodus(t, func(t *testing.T, w *world, n *node, holders []*server) {
			time.Sleep(pause)
			w.plant(key, value(2), holders[stale:])
			hindrances["slow"](w, n, holders[stale:])
			require.EqualValues(t, 2, n.resolve(key, 16), "%d stale holders", stale)
		})
	}
}

func TestLatenessAloneDoesNotLowerTheMajority(t *testing.T) {
	inWorld(t, 400, func(t *testing.T, w *world, n *node) {
		holders := w.holders(key)
		w.change(func() {
			for i, s := range w.servers {
				if i%3 == 1 && !slices.Contains(holders, s) {
					s.roundTrip = 600 * time.Millisecond
				}
			}
		})
		for _, name := range names("other", 4) {
			n.resolve(name, 16)
		}
		w.plant(key, value(1), holders)
		w.plant(key, value(2), holders[10:])
		hindrances["slow"](w, n, holders[10:])
		require.EqualValues(t, 2, n.resolve(key, 16))
	})
}

func TestANearServerIsLateSoonerThanAFarOne(t *testing.T) {
	resolveWithout := func(roundTrip time.Duration) (took time.Duration) {
		virtualtime.Test(t, func(t *testing.T) {
			w := newWorld(1, 200, 0, 0)
			holders := w.holders(key)
			for _, s := range w.servers {
				s.roundTrip = min(s.roundTrip, 60*time.Millisecond)
			}
			for _, s := range w.servers[:60] {
				s.roundTrip = 300 * time.Millisecond
			}
			for i, s := range holders {
				if s.roundTrip = 20 * time.Millisecond; i < 5 {
					s.roundTrip = roundTrip
				}
			}
			n := w.join(t, "node").sweep()
			w.plant(key, value(1), holders)
			w.silence(true, holders[:5]...)
			took = timed(func() { require.EqualValues(t, 1, n.resolve(key, 16)) })
		})
		return took
	}
	require.Less(t, resolveWithout(20*time.Millisecond), resolveWithout(300*time.Millisecond)*2/3)
}
