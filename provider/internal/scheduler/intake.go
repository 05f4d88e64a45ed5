package scheduler

import (
	"time"

	"herald/provider/internal/keyspace"
)

const (
	// quietIntake is the pause after which a run of new keys counts as ended.
	quietIntake = 500 * time.Millisecond
	// gatherKeys are enough to be worth a pass over the keyspace.
	gatherKeys = 1 << 17
)

// intake gathers new keys into one pass, on a network where each pass dials every server.
type intake struct {
	accepted uint64
	lastKey  time.Time
	// released is set from the end of gathering until the queue is empty.
	released bool
}

// gathering reports whether new keys should wait for more.
func (s *Scheduler) gathering(now time.Time, actions *Actions) bool {
	in := &s.intake
	if in.accepted != s.seen.Counts.Accepted {
		in.accepted, in.lastKey = s.seen.Counts.Accepted, now
	}
	queued, since := int64(0), now
	for i := range keyspace.Regions {
		if count := s.count(i).Queued; count > 0 {
			queued, since = queued+count, earlier(since, s.notes[i].queuedSince)
		}
	}
	ends := earlier(in.lastKey.Add(quietIntake), since.Add(s.seen.Gather))
	if in.released = queued > 0 && (in.released || queued >= gatherKeys || !ends.After(now)); in.released || queued == 0 {
		return false
	}
	actions.wakeBy(ends)
	return true
}
