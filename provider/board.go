package provider

import (
	"time"

	"herald/provider/internal/index"
	"herald/provider/internal/schedule"
)

const (
	// growthPause keeps a flapping server from causing sweep after sweep. It
	// grows fourfold with each that does not help.
	growthPause = time.Minute
	// minInterval bounds the sweeps that a destination can cause by its TTL.
	minInterval = time.Second
)

// cycle returns the schedule in force. Its interval is 0 if there is none.
func (d *driver) cycle(state *index.State) schedule.Cycle {
	interval := d.p.config.Interval
	if d.Mirror != nil {
		interval = 0
	} else if state.TTL > 0 {
		interval = min(interval, max(state.TTL/2, minInterval))
	}
	return schedule.Cycle{Start: state.Start, Interval: interval}
}

func sweepDue(cycle schedule.Cycle, region int, swept, now time.Time) time.Time {
	// Progress from the future was made under another clock: its age is unknown.
	if horizon := now.Add(clockSlack); swept.After(horizon) || swept.IsZero() && cycle.Start.After(horizon) {
		return now
	}
	return cycle.Due(region, swept)
}

// settleEmptyRegions passes over due regions with nothing to send again, so
// that their next keys do not look overdue. It returns the resulting state.
func (d *driver) settleEmptyRegions(now time.Time) *index.State {
	state := d.cursor.State()
	cycle := d.cycle(state)
	if cycle.Interval == 0 {
		return state
	}
	var empty []int
	for i := range state.Regions {
		r := &state.Regions[i]
		if r.Sweepable() || d.slots[schedule.Sweep][i].running {
			continue
		}
		d.slots[schedule.Sweep][i].forced = false
		if !sweepDue(cycle, i, r.SweptAt, now).After(now) {
			empty = append(empty, i)
		}
	}
	if len(empty) == 0 {
		return state
	}
	d.cursor.PassOver(empty)
	return d.cursor.State()
}

// board lays out all work. The caller holds mu.
func (d *driver) board(now time.Time, state *index.State, survey Survey) *schedule.Board {
	var board schedule.Board
	cycle := d.cycle(state)
	for i := range state.Regions {
		r := &state.Regions[i]
		if r.Queued > 0 {
			board[schedule.Queue][i] = schedule.Work{Keys: r.Queued, Due: now, Age: r.DeliveredAt, Burst: true}
		}
		if cycle.Interval > 0 && r.Sweepable() {
			due := sweepDue(cycle, i, r.SweptAt, now)
			work := schedule.Work{Keys: r.Kept, Due: due, Age: r.SweptAt, Burst: due.Before(d.link.since)}
			switch slot := &d.slots[schedule.Sweep][i]; {
			case slot.forced:
				work.Due = now
			case r.SweptAt.Before(survey.Resend[i]):
				work.Due = earlier(due, survey.Resend[i])
			case outgrown(r, survey):
				work.Due = earlier(due, later(r.SweptAt, r.DeliveredAt).Add(growthPause<<min(2*slot.futile, 12)))
			default:
				slot.futile = 0
			}
			board[schedule.Sweep][i] = work
		}
		for kind := range board {
			work, slot := &board[kind][i], d.slots[kind][i]
			work.Running, work.NotBefore = slot.running, slot.retryAt
			work.Age = later(work.Age, slot.retryAt) // what failed goes last
		}
	}
	return &board
}

// outgrown reports whether a region's keys went to a much smaller network than
// there is now, and so should not wait for their slot.
func outgrown(r *index.Region, survey Survey) bool {
	possible := min(survey.Usable, survey.Replication)
	return r.Holders > 0 && possible >= 2*r.Holders
}
