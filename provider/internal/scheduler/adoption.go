package scheduler

import (
	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// noteAdoption reports whether keys were adopted. They can wait for their slot
// only at a destination that was relied on when they were: any other lacks them.
func (s *Scheduler) noteAdoption() bool {
	counts := &s.seen.Counts
	if counts.Adoption.Equal(s.progress.Adoption) {
		return false
	}
	adopted := progress.Owed
	if counts.AdoptedNow && s.seen.Mandatory && !s.config.Mirror {
		adopted = progress.Inherited
	}
	s.editCycle().Adoption = counts.Adoption
	for i := range keyspace.Regions {
		if s.count(i).Adopted > 0 {
			r := s.editRegion(i)
			r.Adopted = max(r.Adopted, adopted)
		}
	}
	return true
}

// detailProgress works out what release 0.1 did not store. It changes no time,
// so nothing that was fresh is sent again.
func (s *Scheduler) detailProgress() {
	adoption := s.seen.Counts.Adoption
	cycle := s.editCycle()
	cycle.Detailed, cycle.Adoption = true, adoption
	for i := range keyspace.Regions {
		r := s.editRegion(i)
		r.Addrs, r.AddrsThrough = progress.AddrsUnknown, r.Delivered
		switch {
		case s.count(i).Adopted == 0 || r.SweptAt.After(adoption):
		case !s.config.Mirror && !cycle.Start.After(adoption):
			r.Adopted = progress.Inherited
		default:
			r.Adopted = progress.Owed
		}
	}
}
