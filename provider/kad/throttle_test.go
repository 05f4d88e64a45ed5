package kad

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
)

func TestNoSecondExceedsTheRateAndUrgentCallersPass(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		throttle := newThrottle(100)
		var mu sync.Mutex
		var passed []time.Time
		pass := func(urgent bool) {
			if err := throttle.wait(t.Context(), 1, urgent); err != nil {
				t.Error(err)
			}
			mu.Lock()
			defer mu.Unlock()
			passed = append(passed, time.Now())
		}
		began := time.Now()
		var callers sync.WaitGroup
		for range 500 {
			callers.Go(func() { pass(false) })
		}
		time.Sleep(time.Second)
		pass(true)
		require.Less(t, time.Since(began), 1030*time.Millisecond)

		callers.Wait()
		require.Less(t, time.Since(began), 5500*time.Millisecond)
		for i := 100; i < len(passed); i++ {
			require.GreaterOrEqual(t, passed[i].Sub(passed[i-100]), time.Second)
		}
	})
}

func TestAWindowLargerThanTheBurstIsPaced(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		began := time.Now()
		require.NoError(t, newThrottle(1000).wait(t.Context(), 10_000, false))
		require.InDelta(t, 10.5, time.Since(began).Seconds(), 0.5)
	})
}
