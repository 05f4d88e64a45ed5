package provider

import (
	"time"

	"herald/provider/internal/schedule"
)

// meter counts what one destination has confirmed.
type meter struct {
	keys, records, errors int64

	// The two halves make a window of between one and two cycles.
	current, previous [2]tally // by schedule.Kind
	turned            time.Time
	sweeps            [Regions]sweep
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

func (m *meter) noteBatch(interval time.Duration, kind schedule.Kind, keys, records int, took time.Duration) {
	if interval == 0 {
		interval = defaultLifetime
	}
	if time.Since(m.turned) > interval {
		m.previous, m.current, m.turned = m.current, [2]tally{}, time.Now()
	}
	m.current[kind] = m.current[kind].plus(tally{int64(keys), int64(records), took})
}

func (m *meter) recent(kind schedule.Kind) tally { return m.current[kind].plus(m.previous[kind]) }

func (m *meter) noteSweep(regions []int, keys int64, took time.Duration) {
	share := int64(len(regions))
	for i, region := range regions {
		m.sweeps[region] = sweep{tally{keys: (keys + int64(i)) / share, took: took / time.Duration(share)}, time.Now()}
	}
}

// lastCycle sums the latest sweep of each region that was swept within span.
func (m *meter) lastCycle(span time.Duration) (total tally, regions int64) {
	for _, s := range &m.sweeps {
		if !s.at.IsZero() && time.Since(s.at) <= span {
			total = total.plus(s.tally)
			regions++
		}
	}
	return total, regions
}
