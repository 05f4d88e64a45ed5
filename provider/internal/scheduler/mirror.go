package scheduler

import (
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// mirror is how far a destination that copies the whole set has got.
type mirror struct {
	// current is set once it has the index as of the sequence number synced.
	current   bool
	synced    uint64
	notBefore time.Time
}

// mustAwaitRebuild is true while a mirror would take the keys that a new index
// still lacks for removed. One with nothing to lose waits only for the first walk.
// One whose index is discarded at each start waits for a second try as well, but no
// longer, or one unreadable pin would keep all keys from it for good.
func (s *Scheduler) mustAwaitRebuild() bool {
	walk := s.seen.Walk
	if walk.Discarded {
		return walk.Rebuilding && !walk.Retried
	}
	return walk.Rebuilding && (walk.First || s.anyDelivered())
}

func (s *Scheduler) planSync(now time.Time, actions *Actions) {
	j := &Job{Kind: Sync}
	changed, stale := !s.mirror.current || s.mirror.synced != s.seen.Counts.Seq, false
	for i := range keyspace.Regions {
		count, owed := s.count(i), s.progress.Regions[i].Adopted != 0
		if count.Queued > 0 || owed || s.stale(i) {
			j.Regions, j.Size = append(j.Regions, i), j.Size+count.Queued
		}
		changed, stale = changed || count.Queued > 0 || owed, stale || s.stale(i)
	}
	// Shown half of a removal, a mirror would publish anew the keys about to go.
	if !changed && !stale || s.seen.Walk.Hold || s.seen.Walk.Removing || len(s.jobs) > 0 || !s.connectivity.open(now, actions) {
		return
	}
	due := s.mirror.notBefore
	if !changed {
		due = later(due, s.addresses.resendAt)
	}
	if due.After(now) {
		actions.wakeBy(due)
		return
	}
	s.mirror.current = true // until SweepAll or a failure
	actions.Start = append(actions.Start, s.start(now, j))
}

func (s *Scheduler) confirmSync(now time.Time, j *Job, through uint64) {
	s.mirror.synced, s.mirror.notBefore = through, now.Add(s.config.SyncInterval)
	for i, region := range j.Regions {
		j.holders[region] = 1
		s.confirmQueue(j, i, through)
		if j.adoption.Equal(s.progress.Adoption) {
			s.progress.Regions[region].Adopted = 0
		}
	}
	// A mirror lists all its keys, cleared ones too, under one set of addresses.
	for i := range keyspace.Regions {
		if s.progress.Regions[i].SkippedThrough != 0 {
			r := s.editRegion(i)
			r.SkippedAfter, r.SkippedThrough = 0, 0
		}
		if r := &s.progress.Regions[i]; r.LaterAddrs != "" || r.Addrs != j.addrs && r.Addrs != progress.AddrsUnknown && (r.Delivered > 0 || r.Addrs != "") {
			noteSweepAddrs(s.editRegion(i), j.addrs, r.Delivered)
		}
	}
}
