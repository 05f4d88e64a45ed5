package ipns

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// logPause keeps a lasting failure from filling the log.
const logPause = 10 * time.Minute

// Report is the output of `ipfs name stat`. Counts run from the node's start.
type Report struct {
	// Names is the number of the node's keys that have been published.
	Names            int
	Period, Lifetime time.Duration
	// Renewal covers reading the keys and signing the records.
	Renewal      Failures
	Destinations []Destination
	Following    Following
	// Sources are the places that are only asked for followed names, if there are any.
	Sources []Destination `json:",omitempty"`
}

// Following counts the followed names, in all and in each state but the first.
type Following struct {
	Names, Ending, Expired, Denied, Damaged int
	// NextEnd is the earliest end of a record that is still republished.
	NextEnd time.Time `json:",omitzero"`
}

func summarize(all []Followed) Following {
	count := map[State]int{}
	var next time.Time
	for _, f := range all {
		count[f.State]++
		if (f.State == StateLive || f.State == StateEnding) && (next.IsZero() || f.Ends.Before(next)) {
			next = f.Ends
		}
	}
	return Following{
		Names: len(all), NextEnd: next,
		Ending: count[StateEnding], Expired: count[StateExpired], Denied: count[StateDenied], Damaged: count[StateDamaged],
	}
}

// otherRouters is the Destination that adds up the outlets of KindRouter.
const otherRouters = "other routers"

// Destination is how one outlet fares.
type Destination struct {
	Name string
	// Sent records were confirmed; Waiting ones are on their way or to be retried.
	Sent, Waiting int64
	LastSent      time.Time `json:",omitzero"`
	// Unreachable is why nothing can be sent at present.
	Unreachable string `json:",omitempty"`
	// Abstains is the answer of a server that takes no IPNS records.
	Abstains string `json:",omitempty"`
	Failures
	// Routers are the parts of a destination that adds up several.
	Routers []Destination `json:",omitempty"`
}

func (d *Destination) include(part Destination) {
	d.Routers = append(d.Routers, part)
	d.Sent, d.Waiting, d.Failed = d.Sent+part.Sent, d.Waiting+part.Waiting, d.Failed+part.Failed
	if part.LastSent.After(d.LastSent) {
		d.LastSent = part.LastSent
	}
	if part.LastFailed.After(d.LastFailed) {
		d.LastFailed, d.LastError = part.LastFailed, part.LastError
	}
}

// Failures counts failed attempts, each of which is made again.
type Failures struct {
	Failed     int64
	LastFailed time.Time `json:",omitzero"`
	LastError  string    `json:",omitempty"`
}

// Report reads the keystore, so that a name counts as soon as it is published.
func (r *Republisher) Report(ctx context.Context) (Report, error) {
	own, err := r.ownNames(ctx)
	if err != nil {
		return Report{}, err
	}
	followed, err := r.config.Follows.List(ctx)
	if err != nil {
		return Report{}, err
	}
	report := Report{Names: len(own), Period: r.config.Period, Lifetime: r.config.Lifetime, Renewal: r.trouble.read(), Following: summarize(followed)}
	others := -1
	for _, s := range r.senders {
		switch d := s.report(); {
		case s.Put == nil:
			if len(followed) > 0 {
				report.Sources = append(report.Sources, d)
			}
		case s.Kind != KindRouter:
			report.Destinations = append(report.Destinations, d)
		default:
			if others < 0 {
				others, report.Destinations = len(report.Destinations), append(report.Destinations, Destination{Name: otherRouters})
			}
			report.Destinations[others].include(d)
		}
	}
	return report, nil
}

func (s *sender) report() Destination {
	s.mu.Lock()
	d := Destination{Name: s.Name, Sent: s.sent, Waiting: int64(len(s.waiting)), LastSent: s.lastSent, Abstains: s.abstains, Failures: s.trouble.read()}
	s.mu.Unlock()
	if err := s.ready(); err != nil {
		d.Unreachable = err.Error()
	}
	return d
}

// trouble counts and logs the failures of one activity.
type trouble struct {
	doing string

	mu       sync.Mutex
	failures Failures
	logged   time.Time
}

func (t *trouble) note(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.failures = Failures{Failed: t.failures.Failed + 1, LastFailed: now(), LastError: fmt.Sprintf("%.500s", err)}
	if time.Since(t.logged) >= logPause {
		t.logged = time.Now()
		log.Errorf("%s: %q; this is tried again, see `ipfs name stat`", t.doing, t.failures.LastError)
	}
}

func (t *trouble) read() Failures {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.failures
}
