package ipns

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/ipfs/boxo/namesys"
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
}

// Destination is how one outlet fares.
type Destination struct {
	Name string
	// Sent records were confirmed; Waiting ones are on their way or to be retried.
	Sent, Waiting int64
	LastSent      time.Time `json:",omitzero"`
	// Unreachable is why nothing can be sent at present.
	Unreachable string `json:",omitempty"`
	Failures
}

// Failures counts failed attempts, each of which is made again.
type Failures struct {
	Failed     int64
	LastFailed time.Time `json:",omitzero"`
	LastError  string    `json:",omitempty"`
}

// Report reads the keystore, so that a name counts as soon as it is published.
func (r *Republisher) Report(ctx context.Context) (Report, error) {
	report := Report{Period: r.config.Period, Lifetime: r.config.Lifetime, Renewal: r.trouble.read()}
	owners, _ := r.owners() // scans report the keys that cannot be read
	counted := map[string]bool{}
	for _, o := range owners {
		if published, err := r.config.Records.Has(ctx, namesys.IpnsDsKey(o.name)); err != nil {
			return Report{}, err
		} else if published {
			counted[o.name.String()] = true
		}
	}
	report.Names = len(counted)
	for _, s := range r.senders {
		s.mu.Lock()
		d := Destination{Name: s.Name, Sent: s.sent, Waiting: int64(len(s.waiting)), LastSent: s.lastSent, Failures: s.trouble.read()}
		s.mu.Unlock()
		if err := s.ready(); err != nil {
			d.Unreachable = err.Error()
		}
		report.Destinations = append(report.Destinations, d)
	}
	return report, nil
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
