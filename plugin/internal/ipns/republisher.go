// Package ipns republishes the node's IPNS names in batches.
//
// One loop renews each name's stored record at the slot of its keyspace region.
// Every outlet then sends the stored record on its own, so that one which is slow
// or down holds up no other, and none sends a record that has been replaced.
package ipns

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/keystore"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider"
	"herald/provider/kad"
)

var log = logging.Logger("herald/ipns")

const (
	// scansPerPeriod is how often the keystore is searched for new keys.
	scansPerPeriod = 16
	// longestSleep is how soon a jump of the clock, or a wake from sleep, is noticed.
	longestSleep = time.Minute
	// A failure is tried again after firstRetry, doubling up to Kubo's own pause.
	firstRetry, longestRetry = 2 * time.Second, 5 * time.Minute
)

// Config sets up a Republisher.
type Config struct {
	// Publisher is the one that `name publish` uses, with its router wrapped by Holdable.
	Publisher namesys.Publisher
	// Records is the publisher's datastore.
	Records  datastore.Read
	Self     crypto.PrivKey
	Keystore keystore.Keystore

	Period, Lifetime time.Duration
	Outlets          []Outlet
}

// Republisher keeps the names of the node's keys alive.
type Republisher struct {
	config  Config
	senders []*sender
	trouble trouble

	// Only Run's own goroutine uses these.
	start, scanned time.Time
	slots          map[ipns.Name]*slot
}

// owner is a key that can have a name.
type owner struct {
	name ipns.Name
	// alias is its name in the keystore, or empty for the node's own key.
	alias  string
	public crypto.PubKey
	region int
}

type slot struct {
	owner
	due      time.Time
	failures int
}

// New returns a Republisher that does nothing until Run.
func New(config Config) *Republisher {
	r := &Republisher{config: config, trouble: trouble{doing: "renewing IPNS records"}}
	for _, outlet := range config.Outlets {
		r.senders = append(r.senders, newSender(outlet, config))
	}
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
			r.scan()
		}
		r.renewDue(ctx)
		wake := r.scanned.Add(r.config.Period / scansPerPeriod)
		for _, s := range r.slots {
			if s.due.Before(wake) {
				wake = s.due
			}
		}
		select {
		case <-time.After(min(wake.Sub(now()), longestSleep)):
		case <-ctx.Done():
		}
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

// scan follows the keystore. A new key is due at the first slot since the last
// scan, which may have passed: it can have been published right after that scan.
func (r *Republisher) scan() {
	previous := r.scanned
	r.scanned = now()
	owners, err := r.owners()
	slots := map[ipns.Name]*slot{}
	if err != nil {
		r.trouble.note(err)
		maps.Copy(slots, r.slots) // a key that could not be read is not gone
	}
	for _, o := range owners {
		s := r.slots[o.name]
		if s == nil {
			if s = (&slot{due: r.scanned}); !previous.IsZero() {
				s.due = r.slotAfter(o.region, previous)
			}
		}
		s.owner, slots[o.name] = o, s
	}
	r.slots = slots
	for _, s := range r.senders {
		s.retain(func(name ipns.Name) bool { return slots[name] != nil })
	}
}

// owners returns the keys that can be read, along with the first failure.
func (r *Republisher) owners() (owners []owner, failure error) {
	aliases, failure := r.config.Keystore.List()
	for _, alias := range append(aliases, "") {
		if _, o, err := r.key(alias); err == nil {
			owners = append(owners, o)
		} else if failure == nil && !errors.Is(err, keystore.ErrNoSuchKey) {
			failure = err
		}
	}
	return owners, failure
}

func (r *Republisher) key(alias string) (key crypto.PrivKey, o owner, err error) {
	if key = r.config.Self; alias != "" {
		if key, err = r.config.Keystore.Get(alias); err != nil {
			return nil, owner{}, fmt.Errorf("reading key %q: %w", alias, err)
		}
	}
	id, err := peer.IDFromPrivateKey(key)
	name := ipns.NameFromPeer(id)
	return key, owner{name: name, alias: alias, public: key.GetPublic(), region: kad.Region(string(name.RoutingKey()))}, err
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
		var renewed []owner
		for _, s := range batch {
			published, err := r.renew(ctx, s.owner)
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
				s.due = now().Add(backOff(s.failures, r.config.Period))
				r.trouble.note(fmt.Errorf("%s: %w", s.name, err))
			default:
				s.due, s.failures = r.slotAfter(s.region, now()), 0
				if published {
					renewed = append(renewed, s.owner)
				}
			}
		}
		for _, s := range r.senders {
			s.add(renewed)
		}
	}
}

func backOff(failures int, period time.Duration) time.Duration {
	return min(firstRetry<<min(failures-1, 16), longestRetry, period)
}
