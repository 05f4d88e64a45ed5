package scheduler_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/scheduler"
)

var start = time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)

func TestNoRegionWaitsLongerThanIntervalAndMargin(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 5000 {
		cycle := scheduler.Cycle{Start: start, Interval: time.Second + time.Duration(random.Int64N(int64(40*time.Hour)))}
		region := random.IntN(keyspace.Regions)
		swept := start.Add(time.Duration(random.Int64N(int64(10*cycle.Interval))) - 2*cycle.Interval)

		due := cycle.Due(region, swept)
		require.Greater(t, due.Sub(swept), cycle.Margin())
		require.LessOrEqual(t, due.Sub(swept), cycle.Interval+cycle.Margin())
		// Whenever it was swept, it is back on its own slot.
		require.Equal(t, cycle.Offset(cycle.Due(region, time.Time{})), cycle.Offset(due))
		require.Equal(t, cycle.Interval, cycle.Due(region, due).Sub(due))
	}
}

func TestSlotsAreEvenlySpaced(t *testing.T) {
	cycle := scheduler.Cycle{Start: start, Interval: 22 * time.Hour}
	previous := start
	for region := range keyspace.Regions {
		require.Equal(t, region, cycle.NextRegion(previous))
		due := cycle.Due(region, time.Time{})
		require.Equal(t, cycle.Interval/keyspace.Regions, due.Sub(previous))
		previous = due
	}
}
