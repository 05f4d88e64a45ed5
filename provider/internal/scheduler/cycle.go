package scheduler

import (
	"time"

	"herald/provider/internal/keyspace"
)

// Cycle gives each region a slot, evenly spaced, that recurs every Interval.
type Cycle struct {
	Start    time.Time
	Interval time.Duration
}

// Margin is the most by which a region's wait exceeds the interval. It arises
// when a region is swept just before its slot, which is then passed over.
func (c Cycle) Margin() time.Duration { return c.Interval / 64 }

// SlotLength is the time between the slots of neighbouring regions.
func (c Cycle) SlotLength() time.Duration { return c.Interval / keyspace.Regions }

// Offset returns how far into a cycle now is.
func (c Cycle) Offset(now time.Time) time.Duration {
	return (now.Sub(c.Start)%c.Interval + c.Interval) % c.Interval
}

// NextRegion returns the region whose slot comes next.
func (c Cycle) NextRegion(now time.Time) int {
	return int(c.Offset(now)/max(1, c.SlotLength())) % keyspace.Regions
}

// Due returns when a region that was last swept at the given time, or never,
// is to be swept again.
func (c Cycle) Due(region int, swept time.Time) time.Time {
	// Where slots pass in moments, four regions share one, and their visits.
	if c.SlotLength() < 2*time.Second {
		region |= 3
	}
	first := c.Start.Add(time.Duration(region+1) * c.SlotLength())
	if swept.IsZero() {
		return first
	}
	earliest := swept.Add(c.Margin())
	return earliest.Add(c.Interval - Cycle{first, c.Interval}.Offset(earliest))
}
