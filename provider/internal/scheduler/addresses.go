package scheduler

import (
	"slices"
	"time"

	"herald/internal/backoff"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// resendBackOff damps an address that flaps. It starts again once the addresses
// have held for calmPeriod.
var resendBackOff = backoff.Policy{First: 2 * time.Second, Max: time.Hour, Factor: 4}

const calmPeriod = 2 * time.Hour

// addresses are the node's, as this destination's records carry them.
type addresses struct {
	present   progress.Addrs
	changedAt time.Time
	// Regions with other addresses are sent again from resendAt on.
	resendAt time.Time
	resends  int
}

// noteAddrs reports whether the node's addresses have changed.
func (s *Scheduler) noteAddrs(now time.Time) bool {
	a, seen := &s.addresses, s.seen.Addrs
	if seen == "" || seen == a.present {
		return false
	}
	if now.Sub(a.changedAt) > calmPeriod {
		a.resends = 0
	}
	if !a.resendAt.After(now) {
		a.resends++
		a.resendAt = now.Add(resendBackOff.Pause(a.resends))
	}
	a.present, a.changedAt = seen, now
	s.priority.forgetAll()
	for i := range keyspace.Regions {
		// Records of an earlier release are taken to be right, or all would be sent again.
		if s.progress.Regions[i].Addrs == progress.AddrsUnknown {
			s.editRegion(i).Addrs = seen
		}
	}
	for _, j := range s.jobs {
		j.addrs, j.straddles = merge(j.addrs, progress.AddrsMixed), true
		s.noteOverwriting(j)
	}
	return true
}

// noteStraggler accounts for a delivery with former addresses, which may have
// arrived after newer ones of the same keys.
func (s *Scheduler) noteStraggler(j *Job) {
	if !j.straddles || s.config.Mirror {
		return
	}
	s.priority.forgetAll()
	for _, region := range j.touches() {
		s.markMixed(region, j.addrs)
		for _, other := range s.jobs {
			if slices.Contains(other.touches(), region) {
				other.addrs = merge(other.addrs, progress.AddrsMixed)
			}
		}
	}
}

// noteLoss voids all receipts when the destination turns out to lack its records.
func (s *Scheduler) noteLoss(now time.Time) bool {
	if s.seen.Loss.IsZero() || s.seen.Loss.Equal(s.progress.Loss) {
		return false
	}
	s.editCycle().Loss = s.seen.Loss
	for i := range keyspace.Regions {
		r := s.editRegion(i)
		r.Addrs, r.LaterAddrs, r.AddrsThrough = progress.AddrsLost, "", r.Delivered
	}
	for _, j := range s.jobs {
		j.addrs = progress.AddrsLost
	}
	s.priority.forgetAll()
	s.Hurry(now)
	return true
}

// merge returns what the records of two sets carry together.
func merge(a, b progress.Addrs) progress.Addrs {
	switch {
	case a == "" || a == b:
		return b
	case b == "":
		return a
	case a == progress.AddrsLost || b == progress.AddrsLost:
		return progress.AddrsLost
	}
	return progress.AddrsMixed
}

// outdated reports whether records that carry addrs have to be sent again.
func (s *Scheduler) outdated(addrs progress.Addrs) bool {
	present := s.addresses.present
	return addrs == progress.AddrsLost || addrs != "" && present != "" && addrs != present
}

func lost(r *progress.Region) bool {
	return r.Addrs == progress.AddrsLost || r.LaterAddrs == progress.AddrsLost
}

// stale reports whether a region has outdated records.
func (s *Scheduler) stale(region int) bool {
	r := &s.progress.Regions[region]
	return s.count(region).Sent() > 0 && (s.outdated(r.Addrs) || s.outdated(r.LaterAddrs))
}

func addrsOf(r *progress.Region, seq uint64) progress.Addrs {
	if seq <= r.AddrsThrough {
		return r.Addrs
	}
	return r.LaterAddrs
}

// noteOverwriting accounts for a job that replaces records with ones that carry
// other addresses. It may stop halfway, and the former addresses may return.
func (s *Scheduler) noteOverwriting(j *Job) {
	if j.Kind != Queue { // whose keys have no receipts to spoil
		for _, region := range j.touches() {
			s.markMixed(region, j.addrs)
		}
	}
}

func (s *Scheduler) markMixed(region int, with progress.Addrs) {
	r := &s.progress.Regions[region]
	for _, addrs := range []*progress.Addrs{&r.Addrs, &r.LaterAddrs} {
		if merged := merge(*addrs, with); *addrs != "" && merged != *addrs {
			s.editRegion(region)
			*addrs, s.unsaved.Urgent = merged, true
		}
	}
}

// noteDeliveryAddrs precedes a move of Delivered.
func noteDeliveryAddrs(r *progress.Region, addrs progress.Addrs) {
	if addrs != r.LaterAddrs {
		r.Addrs, r.AddrsThrough, r.LaterAddrs = merge(r.Addrs, r.LaterAddrs), r.Delivered, addrs
	}
}

// noteSweepAddrs follows a sweep of the keys numbered through a limit.
func noteSweepAddrs(r *progress.Region, addrs progress.Addrs, through uint64) {
	if through < r.AddrsThrough { // the addresses changed again meanwhile
		r.Addrs = merge(r.Addrs, addrs)
		return
	}
	if r.Addrs, r.AddrsThrough = addrs, through; through == r.Delivered {
		r.LaterAddrs = ""
	}
}
