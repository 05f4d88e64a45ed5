package provider

import (
	"context"
	"maps"
	"sync"
	"time"

	"herald/internal/signal"
	"herald/provider/internal/index"
	"herald/provider/internal/schedule"
)

const (
	// readyPoll is how soon a destination that becomes usable is noticed.
	readyPoll = 500 * time.Millisecond
	// clockPoll is how soon a jump of the clock, or a wake from sleep, is noticed.
	clockPoll = 5 * time.Second
	// clockSlack is the disagreement between clocks that is not yet a jump.
	clockSlack = time.Second
)

// driver owns the clock and the workers of one destination.
type driver struct {
	Destination
	p       *Provider
	cursor  *index.Cursor
	wake    signal.Flag
	hurry   signal.Flag // someone is waiting for a mirror
	express express

	mu         sync.Mutex
	link       link
	slots      [2][Regions]slot
	jobs       map[*job]struct{}
	plan       schedule.Plan
	meter      meter
	catchingUp bool
}

// slot is what the store does not keep about one kind of work in one region.
type slot struct {
	running  bool
	forced   bool
	failures int
	retryAt  time.Time
	// futile counts the sweeps that have left the region outgrown.
	futile int
}

func newDriver(p *Provider, d Destination, cursor *index.Cursor) *driver {
	if d.Hidden {
		cursor.Hide()
	}
	made := &driver{
		Destination: d, p: p, cursor: cursor, wake: signal.NewFlag(), hurry: signal.NewFlag(),
		jobs: map[*job]struct{}{}, link: link{since: p.now(), ttl: cursor.State().TTL},
	}
	if cursor.Voided() { // adopted keys are in no queue
		made.sweepAll()
	}
	return made
}

// outlook is what the target has to say, which nothing announces when it changes.
type outlook struct {
	unready error
	survey  Survey
}

func (o outlook) differs(other outlook) bool {
	return describe(o.unready) != describe(other.unready) || o.survey.Usable != other.survey.Usable ||
		!maps.Equal(o.survey.Resend, other.survey.Resend)
}

func (d *driver) run(roots Walk) {
	wall, monotonic := d.p.now(), time.Now()
	var warned, wake time.Time
	var changed <-chan struct{}
	var planned outlook
	for {
		now := d.p.now()
		if jump := now.Sub(wall) - time.Since(monotonic); jump.Abs() > clockSlack {
			d.noteClockJump(jump)
			wake = now
		}
		wall, monotonic = now, time.Now()

		if current := (outlook{guard(d.Target.Ready), d.survey()}); !now.Before(wake) || current.differs(planned) {
			changed, planned = d.p.store.Changed(), current
			wake = d.step(now, current, roots)
		}
		if !d.Hidden && now.Sub(warned).Abs() > d.checkPeriod() {
			warned = now
			d.warn(now)
		}
		poll := clockPoll
		if planned.unready != nil {
			poll = readyPoll
		}
		select {
		case <-time.After(min(poll, wake.Sub(now))):
		case <-changed:
			wake = time.Time{}
		case <-d.wake:
			wake = time.Time{}
		case <-d.p.ctx.Done():
			return
		}
	}
}

func (d *driver) noteClockJump(jump time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if jump > 0 { // it looks like sleep, during which records do age
		d.link.returned = d.link.online
		return
	}
	d.cursor.ShiftTimes(jump)
	d.link.pausedUntil, d.link.since = time.Time{}, d.link.since.Add(jump)
	for kind := range d.slots {
		for region := range d.slots[kind] {
			d.slots[kind][region].retryAt = time.Time{}
		}
	}
}

// step starts the work that is due, and returns when to look again.
func (d *driver) step(now time.Time, current outlook, roots Walk) time.Time {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.link.noteReady(current.unready, now)
	state := d.settleEmptyRegions(now)
	wake := now.Add(time.Hour)
	if cycle := d.cycle(state); cycle.Interval > 0 { // to settle the next empty region
		wake = now.Add(max(cycle.SlotLength(), readyPoll))
	}
	d.plan = schedule.Plan{}
	if current.unready != nil {
		return wake
	}
	if now.Before(d.link.pausedUntil) {
		return d.link.pausedUntil
	}
	board := d.board(now, state, current.survey)
	if d.link.takeReturn() && roots != nil && !d.Hidden {
		d.catchingUp = d.p.spawn(func() { d.catchUp(roots) })
	}
	if d.catchingUp {
		board[schedule.Sweep] = [Regions]schedule.Work{}
	}

	workers := d.workers()
	if d.link.failures > 0 { // one job finds out whether it is back
		workers.Max, workers.DedicatedPeriodic, workers.DedicatedBurst = 1, 0, 0
	}
	d.plan = board.Next(now, workers)
	for _, planned := range d.plan.Jobs {
		d.start(planned)
	}
	if d.plan.Wake.IsZero() {
		return wake
	}
	return earlier(wake, d.plan.Wake)
}

func (d *driver) survey() Survey {
	if network, ok := d.Target.(Network); ok {
		return network.Survey()
	}
	return Survey{Replication: 1}
}

func (d *driver) workers() schedule.Workers {
	limits := d.p.config.Workers
	workers := schedule.Workers{Max: limits.Max, DedicatedPeriodic: limits.Periodic, DedicatedBurst: limits.Burst}
	for j := range d.jobs {
		if j.Burst {
			workers.Burst++
		} else {
			workers.Periodic++
		}
	}
	return workers
}

func (d *driver) sweepAll() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.link.pausedUntil = time.Time{}
	for i := range d.slots[schedule.Sweep] {
		d.slots[schedule.Sweep][i].forced = true
	}
}

func (d *driver) clear() int64 {
	d.express.drop()
	d.mu.Lock()
	defer d.mu.Unlock()
	for j := range d.jobs {
		if j.Kind == schedule.Queue {
			j.cancel()
		}
	}
	return d.cursor.Clear()
}

// deliver hands one batch to the target and accounts for the result.
func (d *driver) deliver(ctx context.Context, batch Batch) (receipt Receipt, err error) {
	err = guard(func() (err error) {
		receipt, err = d.Target.Deliver(ctx, batch)
		return err
	})
	if err != nil && ctx.Err() != nil {
		return receipt, context.Cause(ctx)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.noteResult(err)
	if err == nil {
		d.meter.records += int64(receipt.Records)
		if receipt.TTL != d.link.ttl {
			d.link.ttl = receipt.TTL
			d.cursor.SetTTL(receipt.TTL)
		}
	}
	return receipt, err
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
