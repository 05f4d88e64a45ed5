package provider

import (
	"fmt"
	"time"

	"herald/provider/internal/schedule"
)

const (
	// warningPeriod is how often a destination is checked for a warning.
	warningPeriod = time.Minute
	// warningRepeat is how often a lasting one is logged.
	warningRepeat = time.Hour
)

// checkPeriod is shorter where records could expire between two checks.
func (d *driver) checkPeriod() time.Duration {
	if interval := d.p.config.Interval; interval > 0 {
		return min(interval, warningPeriod)
	}
	return warningPeriod
}

// behind says whether records will expire before they are sent again, and what
// would mend it. The caller holds mu.
func (d *driver) behind(report *Report, l ledger, survey Survey) string {
	s := &report.Stats
	if l.cycle.Interval == 0 || s.Schedule.Keys == 0 {
		return ""
	}
	if l.cycle.Interval >= l.lifetime {
		return fmt.Sprintf("records expire after %s but are sent every %s: lower Provide.DHT.Interval", l.lifetime, l.cycle.Interval)
	}
	left := l.lifetime - report.OldestRegionAge
	if report.Problem != "" {
		if report.OldestRegionAge <= l.cycle.Interval+l.cycle.Margin() || d.link.online {
			return ""
		}
		return fmt.Sprintf("%s, and nothing can be sent: %s", expiry(left), report.Problem)
	}

	measured := d.meter.recent(schedule.Sweep)
	if measured.keys == 0 || s.Queues.PendingRegionReprovides == 0 {
		return ""
	}
	// Regions are waiting, so all workers are busy and the rate is the true one.
	workers := max(1, s.Workers.Max-s.Workers.DedicatedBurst)
	needed := time.Duration(float64(measured.took) / float64(measured.keys) * float64(s.Schedule.Keys) / float64(workers))
	mend := "Provide.DHT.MaxWorkers"
	if survey.Bottleneck != "" {
		mend = survey.Bottleneck
	}
	switch {
	case needed > l.lifetime:
		return fmt.Sprintf("at the present rate a cycle takes %s, and records expire after %s: raise %s", needed.Round(time.Second), l.lifetime, mend)
	case needed/Regions*time.Duration(s.Queues.PendingRegionReprovides) > left && needed > l.cycle.Interval:
		return fmt.Sprintf("%s, and %d regions are overdue: raise %s", expiry(left), s.Queues.PendingRegionReprovides, mend)
	}
	return ""
}

func expiry(left time.Duration) string {
	if left <= 0 {
		return "the oldest records have expired"
	}
	return fmt.Sprintf("the oldest records expire in %s", left.Round(time.Second))
}

// warn logs what an operator who is not watching has to know.
func (d *driver) warn(now time.Time) {
	report := d.report()
	message := report.Behind
	queued := report.Stats.Queues.PendingKeyProvides
	d.mu.Lock()
	defer d.mu.Unlock()
	if message == "" && queued > 0 && d.link.unready != nil && now.Sub(d.link.since) >= warningPeriod {
		message = fmt.Sprintf("%d keys are waiting to be announced: %s", queued, report.Problem)
	}
	if message == "" || !report.Mandatory && d.link.unready != nil {
		d.link.warned = time.Time{}
	} else if now.Sub(d.link.warned).Abs() >= warningRepeat {
		d.link.warned = now
		log.Errorf("%s: %s", d.Name, message)
	}
}
