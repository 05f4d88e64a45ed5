// Package ipns keeps IPNS names alive: those of the node's keys, and those that
// it follows.
//
// One loop renews each name's stored record at the slot of its keyspace region.
// Every outlet then sends the stored record on its own, so that one which is slow
// or down holds up no other, and none sends a record that has been replaced. A
// followed name cannot be renewed; each outlet looks for a newer record instead.
package ipns

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/keystore"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"

	"herald/internal/backoff"
	"herald/internal/signal"
	"herald/provider"
	"herald/provider/kad"
)

var log = logging.Logger("herald/ipns")

const (
	// scansPerPeriod is how often the keystore and the followed names are searched for changes.
	scansPerPeriod = 16
	// longestSleep is how soon a jump of the clock, or a wake from sleep, is noticed.
	longestSleep = time.Minute
	// A failure is tried again after firstRetry, doubling up to Kubo's own pause.
	firstRetry, longestRetry = 2 * time.Second, 5 * time.Minute
)

// Config sets up a Republisher.
type Config struct {
	// Publisher is the one that `name publish` uses, with Tap around its router.
	Publisher namesys.Publisher
	Tap       *Tap
	// Records is the publisher's datastore.
	Records  datastore.Read
	Self     crypto.PrivKey
	Keystore keystore.Keystore
	Follows  *Follows

	Period, Lifetime time.Duration
	Outlets          []Outlet
}

// Republisher sends every name to every outlet, once a period.
type Republisher struct {
	config  Config
	retries backoff.Policy
	senders []*sender
	trouble trouble

	// Only Run's own goroutine uses these.
	start, scanned time.Time
	slots          map[ipns.Name]*slot
	// lapsing is the number of followed names that were ending or expired at the last scan.
	lapsing int
}

// subject is a name that the node keeps alive.
type subject struct {
	name     ipns.Name
	region   int
	followed bool
	// alias is the name of its key in the keystore, or empty for the node's own key.
	alias string
}

func newSubject(name ipns.Name) subject {
	return subject{name: name, region: kad.Region(routingKey(name))}
}

func followedSubject(name ipns.Name) subject {
	s := newSubject(name)
	s.followed = true
	return s
}

// slot is when a name is next due.
type slot struct {
	subject
	due      time.Time
	failures int
}

// New returns a Republisher that does nothing until Run.
func New(config Config) *Republisher {
	r := &Republisher{config: config, trouble: trouble{doing: "renewing IPNS records"}}
	r.retries = backoff.Policy{First: firstRetry, Max: min(longestRetry, config.Period)}
	for _, outlet := range config.Outlets {
		r.senders = append(r.senders, newSender(outlet, r))
	}
	config.Tap.republisher.Store(r)
	return r
}

// Run begins with all names at once, since nothing says how long the node was
// down or what its last run delivered. It returns when ctx ends.
func (r *Republisher) Run(ctx context.Context) {
	var sending sync.WaitGroup
	defer sending.Wait()
	for _, s := range r.senders {
		sending.Go(func() { s.run(ctx) })
	}
	r.start = now()
	for ctx.Err() == nil {
		if now().Sub(r.scanned).Abs() >= r.config.Period/scansPerPeriod {
			r.scan(ctx)
		}
		r.renewDue(ctx)
		wake := r.scanned.Add(r.config.Period / scansPerPeriod)
		for _, s := range r.slots {
			if s.due.Before(wake) {
				wake = s.due
			}
		}
		signal.Sleep(ctx, min(wake.Sub(now()), longestSleep))
	}
}

// now drops the monotonic reading, which stands still while a machine sleeps.
func now() time.Time { return time.Now().Round(0) }

// slotAfter returns the first slot of a region that is later than the given time.
func (r *Republisher) slotAfter(region int, after time.Time) time.Time {
	period := r.config.Period
	first := r.start.Add(period / provider.Regions * time.Duration(region+1))
	return after.Add(period - (after.Sub(first)%period+period)%period)
}

func (r *Republisher) renewDue(ctx context.Context) {
	var due []*slot
	at := now()
	for _, s := range r.slots {
		// A slot more than a period ahead was set before the clock went back.
		if !s.due.After(at) || s.due.Sub(at) > r.config.Period {
			due = append(due, s)
		}
	}
	slices.SortFunc(due, func(a, b *slot) int { return a.region - b.region })
	for batch := range slices.Chunk(due, batchSize) {
		var renewed []subject
		for _, s := range batch {
			published, err := r.renew(ctx, s.subject)
			switch {
			case ctx.Err() != nil:
				return
			case errors.Is(err, errKeyMoved):
				s.due = r.scanned.Add(r.config.Period / scansPerPeriod)
				if !s.due.After(now()) {
					s.due = now().Add(firstRetry)
				}
			case err != nil:
				s.failures++
				s.due = now().Add(r.retries.Pause(s.failures))
				r.trouble.note(fmt.Errorf("%s: %w", s.name, err))
			default:
				s.due, s.failures = r.slotAfter(s.region, now()), 0
				if published {
					renewed = append(renewed, s.subject)
				}
			}
		}
		r.queue(renewed)
	}
}

func (r *Republisher) queue(subjects []subject) {
	for _, s := range r.senders {
		s.add(subjects...)
	}
}

// recordOf returns the stored record of a name, or nil if none is to be sent.
func (r *Republisher) recordOf(ctx context.Context, s subject) ([]byte, error) {
	if s.followed {
		return r.config.Follows.live(ctx, s.name)
	}
	return r.config.Records.Get(ctx, namesys.IpnsDsKey(s.name))
}
