package schedule_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/schedule"
)

var start = time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)

func TestNoRegionWaitsLongerThanIntervalAndMargin(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 5000 {
		cycle := schedule.Cycle{Start: start, Interval: time.Second + time.Duration(random.Int64N(int64(40*time.Hour)))}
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
	cycle := schedule.Cycle{Start: start, Interval: 22 * time.Hour}
	previous := start
	for region := range keyspace.Regions {
		require.Equal(t, region, cycle.NextRegion(previous))
		due := cycle.Due(region, time.Time{})
		require.Equal(t, cycle.Interval/keyspace.Regions, due.Sub(previous))
		previous = due
	}
}

func randomBoard(random *rand.Rand) *schedule.Board {
	var board schedule.Board
	around := func() time.Time { return start.Add(time.Duration(random.IntN(200)-100) * time.Second) }
	density, size := random.Float64(), int64(1)<<random.IntN(15)
	for kind := range board {
		for region := range board[kind] {
			if random.Float64() < density {
				board[kind][region] = schedule.Work{
					Keys: 1 + random.Int64N(size), Due: around(), NotBefore: around().Add(-time.Minute), Age: around(),
					Burst: schedule.Kind(kind) == schedule.Queue || random.IntN(4) == 0, Running: random.IntN(10) == 0,
				}
			}
		}
	}
	return &board
}

func TestPlansKeepToTheirWorkersAndLeaveNoneIdle(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 0))
	for range 200 {
		board := randomBoard(random)
		before := *board
		workers := schedule.Workers{DedicatedPeriodic: random.IntN(4), DedicatedBurst: random.IntN(4)}
		workers.Max = workers.DedicatedPeriodic + workers.DedicatedBurst + 1 + random.IntN(100)
		plan := board.Next(start, workers)

		for _, job := range plan.Jobs {
			if job.Burst {
				workers.Burst++
			} else {
				workers.Periodic++
			}
			require.True(t, len(job.Regions) == 1 || job.Keys <= schedule.BatchKeys)
			for _, region := range job.Regions {
				work := &before[job.Kind][region]
				require.False(t, work.Due.IsZero() || work.Running || work.Due.After(start) || work.NotBefore.After(start))
				work.Running = true
			}
		}
		taken := max(workers.Burst, workers.DedicatedBurst) + max(workers.Periodic, workers.DedicatedPeriodic)
		require.LessOrEqual(t, taken, workers.Max)
		for kind := range before {
			for _, work := range &before[kind] {
				switch {
				case work.Due.IsZero() || work.Running:
				case work.Due.After(start) || work.NotBefore.After(start):
					require.False(t, plan.Wake.IsZero() || plan.Wake.After(work.Due) && plan.Wake.After(work.NotBefore))
				case work.Burst:
					require.True(t, plan.BurstWaits && taken == workers.Max && workers.Burst >= workers.DedicatedBurst)
				default:
					require.True(t, plan.PeriodicWaits && taken == workers.Max && workers.Periodic >= workers.DedicatedPeriodic)
				}
			}
		}
	}
}

func TestNewKeysGoFirstAndThenTheOldestRegions(t *testing.T) {
	var board schedule.Board
	for region, age := range map[int]time.Duration{10: time.Hour, 100: 40 * time.Hour, 200: 30 * time.Hour} {
		board[schedule.Sweep][region] = schedule.Work{Keys: 1, Due: start, Age: start.Add(-age), Burst: true}
	}
	board[schedule.Queue][50] = schedule.Work{Keys: 1, Due: start, Age: start, Burst: true}
	var order []int
	for _, job := range board.Next(start, schedule.Workers{Max: 3}).Jobs {
		order = append(order, job.Regions...)
	}
	require.Equal(t, []int{50, 100, 200}, order)
}
