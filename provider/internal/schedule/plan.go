package schedule

import (
	"slices"
	"time"

	"herald/provider/internal/keyspace"
)

const (
	// BatchKeys is the most keys in one delivery, and so in a worker's memory.
	BatchKeys = 1 << 13
	// denseBatchKeys is enough where a region exceeds a batch: its keys lie so
	// close that they go to the same few servers, and fill their windows.
	denseBatchKeys = 1 << 11
	// groupRegions bounds the span of a job. Aligned groups share few servers,
	// and sixteen of them keep the default sixteen workers busy.
	groupRegions = 16
)

// Kind is what a job sends.
type Kind int

const (
	// Queue jobs send new keys.
	Queue Kind = iota
	// Sweep jobs send the kept keys again.
	Sweep
)

// Work is one kind of work in one region.
type Work struct {
	Keys int64
	// Due is when it should start; zero means that there is none.
	Due time.Time
	// NotBefore delays the retry of failed work.
	NotBefore time.Time
	// Age orders work: the earliest goes first.
	Age time.Time
	// Burst work takes a burst worker, and other work a periodic one.
	Burst   bool
	Running bool
}

func (w Work) startsAt() time.Time {
	if w.NotBefore.After(w.Due) {
		return w.NotBefore
	}
	return w.Due
}

func (w Work) waiting() bool { return !w.Due.IsZero() && !w.Running }

func (w Work) ready(now time.Time) bool { return w.waiting() && !w.startsAt().After(now) }

// Board is all work of a destination, by Kind and region.
type Board [2][keyspace.Regions]Work

// Workers are the limits, and how many of each class are busy.
type Workers struct {
	Max, DedicatedPeriodic, DedicatedBurst int
	Periodic, Burst                        int
}

func (w Workers) free(burst bool) bool {
	if w.Max == 0 {
		return true
	}
	if burst {
		return w.Burst+max(w.Periodic, w.DedicatedPeriodic) < w.Max
	}
	return w.Periodic+max(w.Burst, w.DedicatedBurst) < w.Max
}

// Job is work for one worker.
type Job struct {
	Kind    Kind
	Burst   bool
	Regions []int // ascending
	Keys    int64
}

// BatchSize is how many keys the job delivers at a time.
func (j Job) BatchSize() int {
	if j.Keys > BatchKeys {
		return denseBatchKeys
	}
	return BatchKeys
}

// Plan is what to do now.
type Plan struct {
	Jobs []Job
	// Wake is when more work falls due, or zero.
	Wake time.Time
	// BurstWaits and PeriodicWaits are set if work is ready but has no worker.
	BurstWaits, PeriodicWaits bool
}

// Next returns the jobs to start, and marks their work as running.
func (b *Board) Next(now time.Time, workers Workers) Plan {
	var plan Plan
	for _, item := range b.ready(now, &plan.Wake) {
		work := b[item.kind][item.region]
		switch {
		case work.Running: // gathered into an earlier job
		case !workers.free(work.Burst):
			plan.BurstWaits = plan.BurstWaits || work.Burst
			plan.PeriodicWaits = plan.PeriodicWaits || !work.Burst
		default:
			plan.Jobs = append(plan.Jobs, b.gather(item, now))
			if work.Burst {
				workers.Burst++
			} else {
				workers.Periodic++
			}
		}
	}
	return plan
}

type item struct {
	kind   Kind
	region int
}

// ready lists the work that could start: new keys, then sweeps, oldest first.
func (b *Board) ready(now time.Time, wake *time.Time) []item {
	var items []item
	for kind := range b {
		from := len(items)
		for region, work := range &b[kind] {
			if work.ready(now) {
				items = append(items, item{Kind(kind), region})
			} else if work.waiting() && (wake.IsZero() || work.startsAt().Before(*wake)) {
				*wake = work.startsAt()
			}
		}
		slices.SortStableFunc(items[from:], func(x, y item) int { return b[kind][x.region].Age.Compare(b[kind][y.region].Age) })
	}
	return items
}

// gather widens a job over ever larger subtrees around its first region, while
// they fit one batch: neighbouring regions go to the same servers.
func (b *Board) gather(first item, now time.Time) Job {
	row := &b[first.kind]
	job := Job{Kind: first.kind, Burst: row[first.region].Burst}
	for span := 1; span <= groupRegions; span *= 2 {
		wider := Job{Kind: job.Kind, Burst: job.Burst}
		for region := first.region &^ (span - 1); region <= first.region|(span-1); region++ {
			if row[region].ready(now) && row[region].Burst == job.Burst {
				wider.Regions = append(wider.Regions, region)
				wider.Keys += row[region].Keys
			}
		}
		if span > 1 && wider.Keys > BatchKeys {
			break
		}
		job = wider
	}
	for _, region := range job.Regions {
		row[region].Running = true
	}
	return job
}
