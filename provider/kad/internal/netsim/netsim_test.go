package netsim_test

import (
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/signal"
	"herald/internal/testkit/longtest"
	"herald/internal/testkit/virtualtime"
	"herald/provider"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/netsim"
	"herald/provider/kad/internal/pool"
	"herald/provider/kad/internal/sender"
)

var amino = flag.Bool("amino", false, "simulate at the Amino DHT's full size")

const interval = 22 * time.Hour

// longestWait is the stated bound: the interval, its margin, and a delivery.
const longestWait = interval + interval/64 + 5*time.Minute

// run starts the real provider on a simulated network, inside a synctest bubble.
func run(t *testing.T, config netsim.Config, keys int) (*netsim.Network, *provider.Provider) {
	t.Helper()
	network := netsim.New(config)
	t.Cleanup(network.Close)
	target := sender.New(sender.Config{
		Network: network, Self: netsim.Self, Replication: netsim.Replication,
		Interval: interval, ConnsPerBatch: 20, SendTimeout: 10 * time.Second,
		Connections: config.Budget.Connections, DialsPerSecond: config.Budget.DialsPerSecond,
	})
	settings := provider.DefaultConfig()
	settings.Datastore = dssync.MutexWrap(datastore.NewMapDatastore())
	settings.Destinations = []provider.Destination{{Name: "wan", ID: "wan", Target: target, Upkeep: target.DialOutage}}
	p, err := provider.New(t.Context(), settings)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, p.Close()) })
	go func() {
		for signal.Sleep(t.Context(), 10*time.Minute) {
			target.Tidy()
		}
	}()
	go func() {
		for signal.Sleep(t.Context(), time.Minute) {
			target.CheckDialOutage(t.Context())
		}
	}()
	p.Start(provider.Sources{})
	add(t, p, 0, keys)
	return network, p
}

func add(t *testing.T, p *provider.Provider, from, count int) {
	t.Helper()
	keys := make([]multihash.Multihash, count)
	for i := range keys {
		keys[i] = binary.AppendUvarint([]byte("key"), uint64(from+i))
	}
	require.NoError(t, p.StartProviding(false, keys...))
}

func wait(t *testing.T, p *provider.Provider) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	defer cancel()
	require.NoError(t, p.Wait(ctx, nil, nil))
}

func TestSteadyCycles(t *testing.T) {
	longtest.Mark(t)
	scale, keys, cycles := 10, 15_000, 1
	if *amino {
		scale, keys, cycles = 1, 50_000, 4
	}
	for _, config := range []netsim.Config{{Peers: 10_000}, {Peers: 8_100, Undialable: 0.54}} {
		config.Peers /= scale
		config.Seed, config.Churn, config.ShortLived, config.Duration = 1, true, 0.2, time.Duration(cycles+1)*interval
		config.Budget = pool.Config{Connections: 320, DialsPerSecond: 100} // the daemon's defaults
		t.Run(fmt.Sprintf("%d peers, %.0f%% undialable", config.Peers, 100*config.Undialable), func(t *testing.T) {
			virtualtime.Test(t, func(t *testing.T) {
				began := time.Now()
				network, p := run(t, config, keys)
				wait(t, p)
				first := network.Tally()
				t.Logf("first announcement: %s, %.2f%% placed, %.2f FIND_NODE per live server",
					time.Since(began).Round(time.Second), 100*first.Placement(), float64(first.FindNode)/float64(network.Live()))
				require.GreaterOrEqual(t, first.Placement(), 0.98)
				time.Sleep(time.Until(began.Add(netsim.SliceLength)))
				network.Tally()
				for range cycles {
					checkCycle(t, network, keys)
				}
			})
		})
	}
}

func checkCycle(t *testing.T, network *netsim.Network, keys int) {
	t.Helper()
	fewest := netsim.Replication
	for range interval / (2 * time.Hour) {
		time.Sleep(2 * time.Hour)
		known, holders := network.Holders()
		require.Equal(t, keys, known)
		fewest = min(fewest, holders)
	}
	tally, live, peak := network.Tally(), float64(network.Live()), 0
	for _, records := range tally.Slices {
		peak = max(peak, records)
	}
	peakRatio := float64(peak) * float64(interval/netsim.SliceLength) / float64(tally.Records)
	t.Logf("cycle: %.2f%% placed, %.2f records a key, fewest live holders %d, longest wait %s, "+
		"%d FIND_NODE (%.2f per live server), %.1f dials per live server, busiest slice %.2f of the mean",
		100*tally.Placement(), float64(tally.Records)/float64(keys), fewest, tally.LongestWait.Round(time.Minute),
		tally.FindNode, float64(tally.FindNode)/live, float64(tally.Dials)/live, peakRatio)
	require.Positive(t, fewest, "a key's records lapsed")
	require.LessOrEqual(t, tally.LongestWait, longestWait)
	require.GreaterOrEqual(t, tally.Placement(), 0.98)
	require.LessOrEqual(t, peakRatio, 1.5)
	if *amino { // in a small network a server's keys span many slots
		require.LessOrEqual(t, float64(tally.FindNode)/live, 2.0)
	}
}

func TestNoKeyWaitsWhileTheNetworkChanges(t *testing.T) {
	longtest.Mark(t)
	// Each size lasts a cycle.
	sizes := []int{1, 2, 19, 21, 200, 21, 2}
	resize := func(i int) (from, until time.Duration) {
		from, until = -1, netsim.Forever
		for step, size := range sizes {
			if i < size && from < 0 {
				from = time.Duration(step) * interval
			} else if i >= size && from >= 0 {
				return from, time.Duration(step) * interval
			}
		}
		return from, until
	}
	for name, within := range map[string]keyspace.Prefix{"spread": {}, "under one prefix": keyspace.Position(0xA7 << 56).Prefix(10)} {
		t.Run(name, func(t *testing.T) {
			virtualtime.Test(t, func(t *testing.T) {
				network, _ := run(t, netsim.Config{Seed: 2, Peers: 200, Within: within, Present: resize}, 60)
				for _, size := range sizes {
					time.Sleep(interval)
					tally := network.Tally()
					require.LessOrEqual(t, tally.LongestWait, longestWait, "at %d servers", size)
					require.GreaterOrEqual(t, tally.Placement(), 0.98, "at %d servers", size)
				}
			})
		})
	}
}

func TestKeysSentToOneServerSpreadWhenOthersJoin(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		late := func(i int) (time.Duration, time.Duration) {
			return time.Duration(min(i, 1)) * time.Hour, netsim.Forever
		}
		network, p := run(t, netsim.Config{Seed: 3, Peers: 50, Present: late}, 200)
		wait(t, p)
		time.Sleep(time.Hour + 10*time.Minute)
		_, fewest := network.Holders()
		require.GreaterOrEqual(t, fewest, netsim.Replication)
	})
}

func TestNetworkLossAndReturn(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		network, p := run(t, netsim.Config{Seed: 4, Peers: 300}, 500)
		wait(t, p)
		status := func() string { return p.Reports()[0].Stats.Connectivity.Status }
		require.Equal(t, "online", status())

		network.CutOff(true)
		add(t, p, 500, 500)
		time.Sleep(30 * time.Minute)
		require.Equal(t, "disconnected", status())
		require.EqualValues(t, 500, p.Reports()[0].Stats.Queues.PendingKeyProvides)
		require.Contains(t, p.Reports()[0].Problem, "no DHT server can be reached")
		time.Sleep(2 * time.Hour)
		require.Equal(t, "offline", status())

		network.Tally()
		network.CutOff(false)
		wait(t, p)
		time.Sleep(5 * time.Minute)
		require.Equal(t, "online", status())
		require.GreaterOrEqual(t, network.Tally().Placement(), 0.99, "servers were blamed for the outage")
		keys, _ := network.Holders()
		require.Equal(t, 1000, keys)
	})
}

func TestAShortOutageMisplacesNothing(t *testing.T) {
	for _, outage := range []time.Duration{4 * time.Second, 9 * time.Second, 15 * time.Second, 25 * time.Second} {
		virtualtime.Test(t, func(t *testing.T) {
			network, p := run(t, netsim.Config{Seed: 6, Peers: 300}, 500)
			wait(t, p)
			time.Sleep(time.Minute)
			network.Tally()
			network.CutOff(true)
			add(t, p, 500, 2)
			time.Sleep(outage)
			network.CutOff(false)
			wait(t, p)
			require.GreaterOrEqual(t, network.Tally().Placement(), 0.95, "after %s", outage)
		})
	}
}

func TestKeysSentWhileDialsFailedGoOutAgain(t *testing.T) {
	longtest.Mark(t)
	for _, blocked := range []time.Duration{10 * time.Minute, 3 * time.Hour} {
		virtualtime.Test(t, func(t *testing.T) {
			const keys = 300
			network, p := run(t, netsim.Config{Seed: 8, Peers: 400, Undialable: 0.3}, keys)
			wait(t, p)
			time.Sleep(10 * time.Minute)
			require.Empty(t, p.Reports()[0].Upkeep)
			network.Tally()

			network.BlockDials(true)
			add(t, p, keys, keys)
			time.Sleep(blocked)
			require.Less(t, network.Tally().Placement(), 0.5)
			require.Contains(t, p.Reports()[0].Upkeep, "no new connection")

			network.BlockDials(false)
			time.Sleep(blocked/4 + 5*time.Minute)
			require.GreaterOrEqual(t, network.Placement(), 0.98, "after %s", blocked)
			require.Empty(t, p.Reports()[0].Upkeep)
			network.Tally()
			time.Sleep(time.Hour)
			require.Less(t, network.Tally().Records, 2*keys*netsim.Replication/10, "the regions were sent again and again")
		})
	}
}

func TestATricklingServerHoldsUpNoOther(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		const keys = 20_000 // the trickler's share would take it most of an hour
		began := time.Now()
		network, p := run(t, netsim.Config{Seed: 7, Peers: 25, Tricklers: 1}, keys)
		wait(t, p)
		require.Less(t, time.Since(began), time.Minute)
		known, fewest := network.Holders()
		require.Equal(t, [2]int{keys, netsim.Replication}, [2]int{known, fewest})
		require.Positive(t, p.Reports()[0].Failures["slow"])
	})
}

func TestTenKeysExploreTenNeighbourhoods(t *testing.T) {
	longtest.Mark(t)
	virtualtime.Test(t, func(t *testing.T) {
		network, p := run(t, netsim.Config{Seed: 5, Peers: 10_000}, 10)
		wait(t, p)
		for range 2 {
			tally := network.Tally()
			t.Logf("%d dials, %d FIND_NODE", tally.Dials, tally.FindNode)
			require.GreaterOrEqual(t, tally.Placement(), 0.98)
			require.Less(t, tally.Dials, 10*2*netsim.Replication)
			time.Sleep(interval + interval/32)
		}
	})
}

func TestABacklogDialsEachServerAboutOnce(t *testing.T) {
	longtest.Mark(t)
	virtualtime.Test(t, func(t *testing.T) {
		began := time.Now()
		config := netsim.Config{Seed: 9, Peers: 1000, Undialable: 0.3, Brisk: true, Budget: pool.Config{Connections: 320, DialsPerSecond: 100}}
		network, p := run(t, config, 100_000)
		wait(t, p)
		tally := network.Tally()
		t.Logf("%s, %d dials, %d connections to %d live servers, %d records, %d requests",
			time.Since(began), tally.Dials, tally.Connections, network.Live(), tally.Records, tally.FindNode+tally.Ping)
		require.GreaterOrEqual(t, tally.Placement(), 0.99)
		require.LessOrEqual(t, float64(tally.Connections), 1.3*float64(network.Live()))
	})
}

func TestAHandfulOfConnectionsCarriesEveryKey(t *testing.T) {
	for _, connections := range []int{1, 4} {
		virtualtime.Test(t, func(t *testing.T) {
			began := time.Now()
			network, p := run(t, netsim.Config{Seed: 10, Peers: 100, Undialable: 0.2, Budget: pool.Config{Connections: connections}}, 500)
			wait(t, p)
			t.Logf("%d connections: %s, %d dials", connections, time.Since(began), network.Tally().Dials)
			require.GreaterOrEqual(t, network.Placement(), 0.99)
		})
	}
}
