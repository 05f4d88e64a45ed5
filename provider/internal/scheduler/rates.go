package scheduler

import (
	"cmp"
	"time"

	"herald/provider/internal/keyspace"
)

// rates counts what a destination has confirmed.
type rates struct {
	keys, records, failures int64

	// The two halves make a window of between one and two cycles.
	current, previous [classes]tally
	turned            time.Time
	sweeps            [keyspace.Regions]sweep
}

type tally struct {
	keys, records int64
	took          time.Duration
}

func (t tally) plus(u tally) tally {
	return tally{t.keys + u.keys, t.records + u.records, t.took + u.took}
}

func (t tally) keysPerMinute() float64 {
	if t.took <= 0 {
		return 0
	}
	return float64(t.keys) / t.took.Minutes()
}

type sweep struct {
	tally
	at time.Time
}

func (r *rates) noteBatch(now time.Time, interval time.Duration, j *Job, keys int64, result Result) {
	if j.Readdress {
		return
	}
	if r.records += int64(result.Records); j.Kind == Priority || keys == 0 {
		return
	}
	if now.Sub(r.turned) > cmp.Or(interval, DefaultLifetime) {
		r.previous, r.current, r.turned = r.current, [classes]tally{}, now
	}
	c := burst
	if j.Kind == Sweep {
		c = periodic
	}
	r.current[c] = r.current[c].plus(tally{keys, int64(result.Records), result.Took})
}

func (r *rates) recent(c class) tally { return r.current[c].plus(r.previous[c]) }

// noteJob counts keys when their job ends, so that a job sent twice counts once.
func (r *rates) noteJob(now time.Time, j *Job) {
	if r.keys += j.sent; j.Kind != Sweep {
		return
	}
	share := int64(len(j.Regions))
	for i, region := range j.Regions {
		r.sweeps[region] = sweep{tally{keys: (j.sent + int64(i)) / share, took: now.Sub(j.began) / time.Duration(share)}, now}
	}
}

// lastCycle sums the latest sweep of each region that was swept after a time.
func (r *rates) lastCycle(after time.Time) (total tally, regions int64) {
	for _, s := range &r.sweeps {
		if !s.at.IsZero() && !s.at.Before(after) {
			total = total.plus(s.tally)
			regions++
		}
	}
	return total, regions
}
