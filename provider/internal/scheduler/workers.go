package scheduler

import (
	"slices"
	"time"

	"herald/provider/internal/keyspace"
)

const (
	// groupRegions bounds the span of a job. Aligned groups share few servers,
	// and sixteen of them keep the default sixteen workers busy.
	groupRegions = 16
	// requestKeys is about one request to a single server. So few keys are not
	// worth several jobs, wherever in the keyspace they lie.
	requestKeys = 100
)

// Workers bounds the jobs that send regions.
type Workers struct {
	// Max is the total; 0 means no limit. Periodic and Burst are kept free for their class.
	Max, Periodic, Burst int
}

// class is a kind of worker: burst for keys that have no record yet, and
// periodic for sweeps.
type class int

const (
	burst class = iota
	periodic
	classes
)

func (s *Scheduler) classOf(kind Kind) class {
	// Without reprovides, all workers may be dedicated to bursts.
	if kind == Sweep && s.config.Interval > 0 {
		return periodic
	}
	return burst
}

func (s *Scheduler) busy() (busy [classes]int) {
	for _, j := range s.jobs {
		if int(j.Kind) < rows || j.Kind == Sync {
			busy[s.classOf(j.Kind)]++
		}
	}
	return busy
}

func (w Workers) free(c class, busy [classes]int) bool {
	dedicated := [classes]int{burst: w.Burst, periodic: w.Periodic}
	other := classes - 1 - c
	return w.Max == 0 || busy[c]+max(busy[other], dedicated[other]) < w.Max
}

type board [rows][keyspace.Regions]task

type place struct {
	kind   Kind
	region int
}

// planRegions gives each free worker to the class that has fewer, so that
// neither new keys nor overdue ones can starve the other.
func (s *Scheduler) planRegions(now time.Time, actions *Actions) {
	if !s.connectivity.open(now, actions) {
		return
	}
	var tasks board
	ready := s.layOut(now, &tasks, actions)
	for busy := s.busy(); ; busy[s.lastClass]++ {
		chosen := classes
		for c := range classes {
			for len(ready[c]) > 0 && !s.mayStart(now, &tasks, ready[c][0]) {
				ready[c] = ready[c][1:]
			}
			s.waiting[c] = len(ready[c]) > 0
			if !s.waiting[c] || !s.config.Workers.free(c, busy) {
				continue
			}
			if chosen == classes || busy[c] < busy[chosen] || busy[c] == busy[chosen] && c != s.lastClass {
				chosen = c
			}
		}
		if chosen == classes || s.probing() {
			return
		}
		s.lastClass = chosen
		actions.Start = append(actions.Start, s.start(now, s.gather(now, &tasks, ready[chosen][0])))
	}
}

// mayStart is false for a task that was gathered into an earlier job. It also
// keeps refused keys, which cost several requests each, to half of the workers
// that new keys can have.
func (s *Scheduler) mayStart(now time.Time, tasks *board, at place) bool {
	if !tasks[at.kind][at.region].ready(now) {
		return false
	}
	w := s.config.Workers
	return at.kind != Retry || w.Max == 0 || s.running(func(j *Job) bool { return j.Kind == Retry }) < max(1, (w.Max-w.Periodic)/2)
}

// probing reports whether one job is finding out if a failing destination is back.
func (s *Scheduler) probing() bool {
	return s.connectivity.failures > 0 && s.isRunning(func(j *Job) bool { return j.probe && int(j.Kind) < rows })
}

// layOut fills in all tasks, and lists by class those that are ready, oldest first.
func (s *Scheduler) layOut(now time.Time, tasks *board, actions *Actions) (ready [classes][]place) {
	held := [rows]bool{Queue: s.gathering(now, actions), Sweep: s.catchingUp(now, actions)}
	for kind := range Kind(rows) {
		if held[kind] {
			continue
		}
		for region := range keyspace.Regions {
			t := &tasks[kind][region]
			if *t = s.task(now, kind, region); t.ready(now) {
				ready[s.classOf(kind)] = append(ready[s.classOf(kind)], place{kind, region})
			} else if !t.startsAt.IsZero() {
				actions.wakeBy(t.startsAt)
			}
		}
	}
	for _, places := range ready {
		slices.SortStableFunc(places, func(a, b place) int { return tasks[a.kind][a.region].age.Compare(tasks[b.kind][b.region].age) })
	}
	return ready
}

// gather widens a job over ever larger subtrees around its first region, while
// they fit one batch: neighbouring regions go to the same servers.
func (s *Scheduler) gather(now time.Time, tasks *board, first place) *Job {
	row := &tasks[first.kind]
	j := &Job{Kind: first.kind, Readdress: row[first.region].readdress}
	for span := 1; span <= keyspace.Regions; span *= 2 {
		var regions []int
		var keys int64
		for region := first.region &^ (span - 1); region <= first.region|(span-1); region++ {
			if row[region].ready(now) && row[region].readdress == j.Readdress {
				regions, keys = append(regions, region), keys+row[region].keys
			}
		}
		if span > 1 && keys > batchKeys || span > groupRegions && (s.config.Network || keys > requestKeys) {
			break
		}
		j.Regions, j.Size = regions, keys
	}
	for _, region := range j.Regions {
		row[region] = task{}
	}
	switch j.Kind {
	case Sweep:
		s.prepareSweep(j)
	case Retry:
		j.Keys = s.refusedKeys(j.Regions)
	default:
	}
	return j
}

func (s *Scheduler) prepareSweep(j *Job) {
	onTime := true
	for _, region := range j.Regions {
		w := &s.work[Sweep][region]
		j.whole = j.whole || s.stale(region)
		j.forced = j.forced || w.forced // asked for again if this fails
		onTime = onTime && !s.slotDue(region).Before(s.connectivity.since)
		w.forced, s.notes[region].holdersSince = false, 0
	}
	if j.onTime = onTime && !j.whole && !j.forced; j.onTime {
		batch := int64(j.BatchSize())
		j.Patience = s.config.Interval / keyspace.Regions * time.Duration(batch) / time.Duration(max(j.Size, batch))
	}
}
