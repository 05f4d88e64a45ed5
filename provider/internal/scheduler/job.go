package scheduler

import (
	"cmp"
	"slices"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

const (
	// batchKeys is the most keys in one delivery, and so in a worker's memory.
	batchKeys = 1 << 13
	// denseBatchKeys is enough where a region has more: its keys lie so
	// close that they go to the same few servers, and fill their windows.
	denseBatchKeys = 1 << 11
)

// Kind is what a job does.
type Kind int

const (
	// Queue jobs send the new keys of their regions.
	Queue Kind = iota
	// Sweep jobs send the keys of their regions again.
	Sweep
	// Retry jobs offer refused keys again, if they are still in the index.
	Retry
	// Priority jobs send a few keys ahead of the queue.
	Priority
	// Roots jobs look for roots that are Late, and report them as RootsFound.
	Roots
	// Sync jobs bring a mirror up to date.
	Sync
	// Prune jobs report which refused keys are Gone, and send nothing.
	Prune

	// rows is the number of kinds that are planned by region.
	rows = int(Retry) + 1
)

func (k Kind) String() string {
	return [...]string{"queue", "sweep", "retry", "priority", "roots", "sync", "prune"}[k]
}

// Job is work for one worker. Its exported fields do not change once it has started.
type Job struct {
	Kind    Kind
	Regions []int // ascending
	// Keys are those of a Retry, Priority or Prune job, in order. Size counts those that a job sends.
	Keys []keyspace.Key
	Size int64
	// Readdress is set for a sweep that only has new addresses to tell.
	Readdress bool
	// Patience is how long a batch may take without delaying the schedule.
	Patience time.Duration

	// probe is set if the destination was failing at the start, and isolate if a
	// failure may be about single keys.
	probe, isolate bool
	number         uint64
	began          time.Time
	// before is the progress of each region at the start, and oldest the start of
	// any delivery that was under way in it.
	before []progress.Region
	oldest []time.Time
	// whole sweeps send the keys that were to go out once, too.
	whole, forced bool
	// onTime sweeps run in their slot.
	onTime, catchUp bool
	// demanded is set for keys that a caller waits for.
	demanded bool
	// addrs are what its records carry. It straddles a change of them.
	addrs     progress.Addrs
	straddles bool
	adoption  time.Time

	holders   map[int]int
	sent      int64
	attempts  int
	cancelled bool
	// overflowed has the regions with more refused keys than can be named.
	overflowed map[int]bool
}

// BatchSize is how many keys the job delivers at a time.
func (j *Job) BatchSize() int {
	// A sweep that is on time runs alone, so there is room for its region as a whole.
	alone := j.onTime && len(j.Regions) == 1
	if j.Size > batchKeys || !alone && j.Size > denseBatchKeys*int64(max(1, len(j.Regions))) {
		return denseBatchKeys
	}
	return batchKeys
}

// Claimed returns the regions whose queues the job ends.
func (j *Job) Claimed() []int {
	if j.Kind == Queue || j.Kind == Sync {
		return j.Regions
	}
	return nil
}

// touches returns the regions of the job's keys.
func (j *Job) touches() []int {
	if j.Kind == Priority {
		return regionsOf(j.Keys)
	}
	return j.Regions
}

// From returns the lowest sequence number that the job sends in its i-th region.
func (j *Job) From(i int) uint64 {
	if j.Kind == Queue {
		return j.before[i].Delivered + 1
	}
	return 0
}

// Sends reports whether the job sends an entry of its i-th region.
func (j *Job) Sends(i int, e progress.Entry) bool {
	before := &j.before[i]
	if j.Kind == Queue {
		return true
	}
	if _, refused := findRefusal(before.Refused, e.Hash); refused || e.Seq > before.Delivered {
		return false // a job of another kind has it
	}
	return e.Kept() || j.whole && !before.Skipped(e.Seq)
}

// start makes a planned job a running one.
func (s *Scheduler) start(now time.Time, j *Job) *Job {
	s.started++
	j.number, j.began, j.holders, j.overflowed = s.started, now, map[int]int{}, map[int]bool{}
	j.addrs, j.adoption = cmp.Or(s.addresses.present, progress.AddrsNone), s.progress.Adoption
	j.probe = s.connectivity.failures > 0
	j.isolate = !s.config.Network && !s.config.Mirror
	for _, region := range j.Regions {
		j.before = append(j.before, s.progress.Regions[region])
		j.oldest = append(j.oldest, s.deliveringSince(now, region))
		if int(j.Kind) < rows {
			s.work[j.Kind][region].job = j
		}
	}
	s.noteOverwriting(j)
	s.jobs = append(s.jobs, j)
	return j
}

// deliveringSince returns when the running delivery of a region's queue began, or now.
func (s *Scheduler) deliveringSince(now time.Time, region int) time.Time {
	if running := s.work[Queue][region].job; running != nil {
		return running.began
	}
	return now
}

func (s *Scheduler) running(which func(*Job) bool) (count int) {
	for _, j := range s.jobs {
		if which(j) {
			count++
		}
	}
	return count
}

func (s *Scheduler) isRunning(which func(*Job) bool) bool { return slices.ContainsFunc(s.jobs, which) }
