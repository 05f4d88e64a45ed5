package provider_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"herald/internal/testkit/longtest"
	"herald/provider"
)

func TestKeysGoOutOnceAndThenEachInterval(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		began, keys := time.Now(), r.startWith(1000)
		require.NoError(t, r.StartProviding(false, keys...))
		time.Sleep(time.Minute)
		r.target.requireSent(t, nil)

		time.Sleep(2 * interval)
		sent := r.target.take()
		requireNoLongWait(t, sent, keys, began, interval+margin)
		for _, times := range sent {
			require.Len(t, times, 2)
		}
		stats := r.Reports()[0].Stats
		require.EqualValues(t, 3000, stats.Operations.Past.KeysProvided)
		require.EqualValues(t, 1000, stats.Schedule.Keys)
		require.InDelta(t, 3, stats.Network.AvgHolders, 0)

		require.NoError(t, r.StartProviding(true, keys[:5]...))
		require.NoError(t, r.wait())
		r.target.requireSent(t, keys[:5])
		require.NoError(t, r.Reprovide(t.Context()))
		time.Sleep(time.Second)
		r.target.requireSent(t, keys)
	})
}

func TestRestartSendsOnlyWhatIsOverdue(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.startWith(2000)
		time.Sleep(interval/2 + time.Minute)
		swept := r.target.take()
		r.stop()
		r.start()
		time.Sleep(time.Minute)
		r.target.requireSent(t, nil)

		r.stop()
		time.Sleep(interval / 4)
		r.start()
		time.Sleep(time.Minute)
		overdue := r.target.take()
		require.InDelta(t, 500, len(overdue), 75)
		for key := range overdue {
			require.Nil(t, swept[key])
		}
	})
}

func TestANewIdentityAnnouncesEverythingAgain(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.config.Identity = "old"
		keys := append(r.startWith(500), makeKeys(500, 100)...)
		r.set(func() { r.strategy = keys })
		require.NoError(t, r.Adopt(t.Context(), keys[500:]...))
		restartAs := func(identity string) {
			r.stop()
			r.config.Identity = identity
			r.start()
			time.Sleep(time.Minute)
		}
		restartAs("old")
		r.target.requireSent(t, nil)
		restartAs("new")
		r.target.requireSent(t, keys)

		// The old receipts do not return after a run that sent nothing.
		r.target.set(func() { r.target.unready = errors.New("no peers") })
		restartAs("old")
		restartAs("old")
		require.Equal(t, provider.StateQueued, r.status(keys[0]).State)
	})
}

func TestWithoutResumeAllStartsAfresh(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		keys := r.startWith(100)
		r.target.set(func() { r.target.unready = errors.New("no peers") })
		time.Sleep(time.Minute)
		require.NoError(t, r.ProvideOnce(makeKeys(100, 5)...))
		r.stop()
		r.target.unready, r.config.Resume = nil, false
		r.start()
		require.NoError(t, r.wait())
		r.target.requireSent(t, keys)
	})
}

func TestIntervalZeroAnnouncesOnlyNewKeys(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.config.Interval, r.strategy = 0, makeKeys(100, 10)
		r.start()
		keys := makeKeys(0, 50)
		r.add(keys)
		require.NoError(t, r.wait())
		r.target.requireSent(t, keys)
		require.ErrorContains(t, r.Reprovide(t.Context()), "interval is 0")

		time.Sleep(61 * time.Hour)
		r.target.requireSent(t, nil)
		require.Equal(t, provider.StateNotCovered, r.status(keys[0]).State)
		require.Zero(t, r.Health().IndexBytes)
	})
}

func TestOnlyACompleteWalkRemovesKeys(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		keys := r.startWith(300)
		found := makeKeys(300, 10)
		r.set(func() { r.strategy, r.walkErr = slices.Concat(keys[:100], keys[:100], found), errors.New("disk error") })
		require.NoError(t, r.Reprovide(t.Context()))
		time.Sleep(time.Second)
		r.target.requireSent(t, slices.Concat(keys, found))
		require.Equal(t, "disk error", r.Health().WalkError)

		r.set(func() { r.walkErr = nil })
		time.Sleep(2 * time.Minute)
		require.Empty(t, r.Health().WalkError)
		time.Sleep(interval + margin)
		r.target.requireSent(t, slices.Concat(keys[:100], found))
		require.ErrorIs(t, r.wait(keys[200]), provider.ErrNotProvided)
	})
}

func TestAShortTTLShortensTheCycle(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.target.ttl = time.Hour
		began, keys := time.Now(), r.startWith(200)
		r.stop()
		r.start()
		time.Sleep(3 * time.Hour)
		requireNoLongWait(t, r.target.take(), keys, began, 31*time.Minute)
	})
}

func TestClockJumps(t *testing.T) {
	longtest.Mark(t)
	for name, jump := range map[string]time.Duration{
		"back an hour": -time.Hour, "back a year": -365 * 24 * time.Hour, "on an hour": time.Hour, "on a year": 365 * 24 * time.Hour,
	} {
		for when, restart := range map[string]bool{"running": false, "stopped": true} {
			t.Run(name+" while "+when, func(t *testing.T) {
				inBubble(t, func(t *testing.T, r *rig) {
					began, keys := time.Now(), r.startWith(100)
					time.Sleep(interval / 3)
					limit := interval + margin
					if restart {
						r.stop()
						limit += time.Hour // a small step back between runs cannot be told
					}
					r.set(func() { r.skew = jump })
					if restart {
						r.start()
					}
					fresh := makeKeys(100, 10)
					r.add(fresh)
					require.NoError(t, r.wait(fresh...))
					time.Sleep(interval + 2*time.Hour)
					sent := r.target.take()
					requireNoLongWait(t, sent, keys, began, limit)
					for _, key := range keys {
						require.LessOrEqual(t, len(sent[string(key)]), 4)
					}
				})
			})
		}
	}
}

func TestAfterALongSuspendRootsGoFirst(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		keys := r.startWith(2000)
		r.target.set(func() { r.target.perKey = time.Millisecond })
		// The wall clock runs on while the machine sleeps, and timers do not.
		r.set(func() { r.roots, r.skew = keys[:40], 3*interval })
		require.Equal(t, provider.StateQueued, r.status(keys[0]).State)
		time.Sleep(time.Minute)

		var roots []string
		for _, key := range keys[:40] {
			roots = append(roots, string(key))
		}
		r.target.set(func() { require.Subset(t, roots, r.target.order[:40]) })
		r.target.requireSent(t, keys)
	})
}

func TestARootPassesTheBacklog(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.startWith(1)
		r.target.set(func() { r.target.perKey = 100 * time.Millisecond })
		r.add(makeKeys(1, 5000))
		time.Sleep(time.Second)
		root := makeKeys(6000, 1)
		r.add(root)
		r.Prioritize(root...)
		time.Sleep(time.Second)
		r.target.requireSent(t, root)
		require.Equal(t, provider.StateProvided, r.status(root[0]).State)
	})
}

func TestAdoptedKeysAreSpreadOverACycle(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.strategy = makeKeys(0, 1000)
		// Sweeps of an earlier run are no receipt for them.
		adopted := r.strategy
		r.strategy = nil
		r.start()
		time.Sleep(interval + time.Minute)
		r.stop()
		r.strategy = adopted
		r.open()
		require.NoError(t, r.Adopt(t.Context(), r.strategy...))
		r.run()
		require.NoError(t, r.wait())
		require.Equal(t, provider.StateScheduled, r.status(r.strategy[0]).State)
		time.Sleep(interval / 2)
		r.target.set(func() { require.InDelta(t, 500, len(r.target.sent), 75) })
		time.Sleep(interval/2 + time.Minute)
		r.target.requireSent(t, r.strategy)
	})
}

func TestReportSaysWhenACycleWillMissExpiry(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.config.Workers = provider.Workers{Max: 1}
		r.startWith(1000)
		time.Sleep(time.Hour)
		require.Empty(t, r.Reports()[0].Behind)
		r.target.set(func() { r.target.perKey = 5 * time.Minute })
		time.Sleep(12 * time.Hour)
		require.Contains(t, r.Reports()[0].Behind, "raise Provide.DHT.MaxWorkers")
	})
}
