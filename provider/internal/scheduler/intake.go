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
	// released is set from the end of gathering until every region with new keys has a job.
	released bool
}

// gathering reports whether new keys should wait for more.
func (s *Scheduler) gathering(now time.Time, actions *Actions) bool {
	in := &s.intake
	if in.accepted != s.seen.Counts.Accepted {
		in.accepted, in.lastKey = s.seen.Counts.Accepted, now
	}
	queued, since := s.unclaimed(now)
	quiet := in.lastKey.Add(quietIntake)
	if s.seen.Counts.Indexing { // The last few keys would need a pass of their own.
		quiet = later(quiet, now.Add(quietIntake))
	}
	ends := earlier(quiet, since.Add(s.seen.Gather))
	if in.released = in.released || queued >= gatherKeys || !ends.After(now); in.released || queued == 0 {
		return false
	}
	actions.wakeBy(ends)
	return true
}

// endRelease has the next keys gathered again, even while this pass is under way.
func (s *Scheduler) endRelease(now time.Time) {
	if queued, _ := s.unclaimed(now); queued == 0 {
		s.intake.released = false
	}
}

// unclaimed counts the new keys in regions that have no job, and says when the first came.
func (s *Scheduler) unclaimed(now time.Time) (queued int64, since time.Time) {
	since = now
	for i := range keyspace.Regions {
		if count := s.count(i).Queued; count > 0 && s.work[Queue][i].job == nil {
			queued, since = queued+count, earlier(since, s.notes[i].queuedSince)
		}
	}
	return queued, since
}
