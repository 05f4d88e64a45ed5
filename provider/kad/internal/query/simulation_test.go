package query_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
)

var (
	seeds       = flag.Uint64("lookup-seeds", 4, "number of simulated networks")
	costServers = flag.Int("lookup-servers", 400, "size of the network in which costs are measured")
)

// TestTheNewestValueWins has three nodes publish and resolve the same names while
// servers leave, return with what they held, and lie. A seed decides the network
// and the events, but not the order of goroutines.
func TestTheNewestValueWins(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			virtualtime.Test(t, func(t *testing.T) { simulate(t, seed) })
		})
	}
}

func simulate(t *testing.T, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 3))
	size := []int{100, 5, 30, 2, 300, 600}[seed%6]
	w := newWorld(seed, size, 0.3*random.Float64(), 0.2*random.Float64())
	nodes := []*node{w.join(t, "swept").sweep(), w.join(t, "new"), w.join(t, "disjoint", func(n *node) { n.routing.DisjointPaths = true })}
	keys, newest := names("name", 4), map[string]uint64{}
	for step := range 80 {
		n, key := nodes[random.IntN(len(nodes))], keys[random.IntN(len(keys))]
		// Nobody can find a value that churn has taken from its servers.
		holders := slices.DeleteFunc(w.holders(key), func(s *server) bool { return s.liar })
		findable := 2*w.lacking(key, newest[key]) <= len(holders)
		switch draw := random.IntN(20); {
		case draw < 5 && findable:
			sequence, err := n.publish(key)
			require.NoError(t, err, "step %d", step)
			require.Greater(t, sequence, newest[key], "step %d: the sequence number went back", step)
			newest[key] = sequence
		case draw < 15:
			got := n.resolve(key, []int{16, 0}[random.IntN(2)])
			require.True(t, got == newest[key] || !findable, "step %d: resolved %d, but the newest is %d", step, got, newest[key])
		case draw < 18:
			w.churn(random)
		case draw < 19:
			n.restart()
		default:
			n.link.change(func() { n.link.cutOff = true })
			n.resolve(key, 16)
			n.link.change(func() { n.link.cutOff = false })
		}
		time.Sleep(time.Duration(random.ExpFloat64() * float64(time.Minute)))
	}
}

// churn has a tenth of the live servers leave, and a quarter of the others return.
func (w *world) churn(random *rand.Rand) {
	w.change(func() {
		for _, s := range w.servers[1:] {
			s.silent = s.silent && random.IntN(4) > 0 || !s.silent && random.IntN(10) == 0
		}
	})
}

// TestCosts is the benchmark's network, but with no connection open beforehand.
func TestCosts(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		w := newWorld(1, *costServers, 0.3, 0)
		measure := func(title string, n *node, before func()) (publish, resolve cost) {
			planted := names(title, 20)
			for _, key := range planted {
				w.plant(key, value(2), w.holders(key))
				w.plant(key, value(1), w.holders(key)[:4])
			}
			before()
			resolve = n.measure(planted, func(key string) { require.EqualValues(t, 2, n.resolve(key, 16)) })
			published := names(title+" own", 20)
			publish = n.measure(published, func(key string) {
				_, err := n.publish(key)
				require.NoError(t, err)
			})
			for i := range planted {
				require.Zero(t, w.lacking(published[i], 1), "%s: a publish is completed", title)
				require.LessOrEqual(t, w.lacking(planted[i], 2), 4, "%s: holders are repaired", title)
			}
			t.Logf("%s\n  publish: %v\n  resolve: %v", title, publish, resolve)
			return publish, resolve
		}
		n := w.join(t, "swept").sweep()
		publish, resolve := measure("swept", n, func() {})
		require.Less(t, publish.median, 1700*time.Millisecond)
		require.Less(t, resolve.median, time.Second)
		require.Less(t, publish.requests, 46.0)
		require.Less(t, resolve.requests, 30.0)

		newPublish, newResolve := measure("new", w.join(t, "new"), func() {})
		require.Less(t, newPublish.median, 3*time.Second)
		require.Less(t, newResolve.median, 1600*time.Millisecond)

		for _, situation := range []struct {
			title  string
			before func()
		}{{"restarted", n.restart}, {"a third gone", func() {
			w.change(func() {
				for i, s := range w.servers {
					s.silent = s.silent || i%3 == 1
				}
			})
		}}} {
			laterPublish, laterResolve := measure(situation.title, n, situation.before)
			require.Less(t, laterPublish.median, 2*publish.median, situation.title)
			require.Less(t, laterResolve.median, 2*resolve.median, situation.title)
		}
	})
}

func TestAWarmMapCostsOneRequestAServerAnHour(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		w := newWorld(1, 150, 0.3, 0)
		n, began := w.join(t, peer.ID("gateway")), time.Now()
		go n.sender.KeepWarm(t.Context())
		for dialed := 0; time.Since(began) < 3*time.Hour; time.Sleep(time.Minute) {
			_, dials := n.counts()
			require.LessOrEqual(t, dials-dialed, len(w.servers)/60+1, "dials in a minute")
			dialed = dials
		}
		live := 0
		w.change(func() {
			for _, s := range w.servers {
				for i := 1; i < len(s.requests); i++ {
					require.GreaterOrEqual(t, s.requests[i].Sub(s.requests[i-1]), time.Hour)
				}
				if !s.silent {
					live++
					require.NotEmpty(t, s.requests)
					require.Less(t, time.Since(s.requests[len(s.requests)-1]), 90*time.Minute)
				}
			}
		})
		require.Equal(t, live, n.sender.Live())
	})
}
