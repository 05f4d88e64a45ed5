package provider

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
	"herald/provider/internal/schedule"
)

// State is where a key stands with one destination.
type State string

const (
	// StateQueued keys go out as soon as they can: new ones, and those whose
	// records have lapsed.
	StateQueued State = "queued"
	// StateProvided keys have their receipts.
	StateProvided State = "provided"
	// StateScheduled keys were adopted, or cleared from the queue. They go out
	// with their region's next sweep.
	StateScheduled State = "scheduled"
	// StateNotCovered keys are not announced.
	StateNotCovered State = "not-covered"
)

// KeyStatus is derived from the progress of the key's region.
type KeyStatus struct {
	Destination string
	Mandatory   bool
	State       State
	// Last is when the key last went out, or the latest time known to be before
	// that. Next is when it goes out again. Either is zero for never.
	Last, Next time.Time
	// Holders is the fewest receipts that a key sent along with it got.
	Holders int
}

// Status returns, for each key, its status with each destination.
func (p *Provider) Status(ctx context.Context, keys []multihash.Multihash) ([][]KeyStatus, error) {
	entries, err := p.find(ctx, locate(keys))
	if err != nil {
		return nil, err
	}
	statuses := make([][]KeyStatus, len(keys))
	for _, d := range p.drivers {
		if d.Hidden {
			continue
		}
		ledger, mandatory := d.ledger(), d.mandatory()
		for i, e := range entries {
			status := ledger.status(e)
			status.Destination, status.Mandatory = d.Name, mandatory
			statuses[i] = append(statuses[i], status)
		}
	}
	return statuses, nil
}

// ledger is a destination's progress at one moment.
type ledger struct {
	*index.State
	express *express
	cycle   schedule.Cycle
	now     time.Time
	// lifetime is how long a record lasts, or 0 for ever.
	lifetime time.Duration
}

func (d *driver) ledger() ledger {
	state := d.cursor.State()
	l := ledger{State: state, express: &d.express, cycle: d.cycle(state), now: d.p.now()}
	if d.Target != nil {
		if l.lifetime = state.TTL; l.lifetime == 0 {
			l.lifetime = d.survey().RecordLifetime
		}
		if l.lifetime == 0 {
			l.lifetime = defaultLifetime
		}
	}
	return l
}

func (l ledger) status(e index.Entry) KeyStatus {
	if !e.Live() {
		return KeyStatus{State: StateNotCovered}
	}
	region := e.Position.Region()
	r := &l.Regions[region]
	kept := e.Flags&index.Kept != 0
	var status KeyStatus
	if kept && l.cycle.Interval > 0 {
		status.Next = sweepDue(l.cycle, region, r.SweptAt, l.now)
	}
	switch {
	case e.Stamp > r.Delivered:
		status.State = StateQueued
	case kept && e.Stamp <= r.Swept && !r.SweptAt.IsZero() && (e.Stamp > 0 || r.SweptAt.After(l.Adopted)):
		status.State, status.Last = StateProvided, r.SweptAt
	case e.Stamp == 0 && l.lifetime == 0: // a mirror takes adopted keys with its first sync
		status.State, status.Last = StateProvided, r.DeliveredAt
	case e.Stamp == 0 || r.Skipped(e.Stamp):
		status.State = StateScheduled
	case e.Stamp > r.DeliveredAfter:
		status.State, status.Last = StateProvided, r.DeliveredAt
	default:
		status.State, status.Last = StateProvided, earlier(index.StampTime(e.Stamp), r.DeliveredAt)
		if e.Stamp > r.Swept {
			status.Last = later(status.Last, r.SweptAt)
		}
	}
	if status.State == StateProvided {
		status.Holders = r.Holders
		if l.lifetime > 0 && l.now.Sub(status.Last) > l.lifetime {
			status.State, status.Holders = StateScheduled, 0
		}
	}
	if status.State == StateScheduled && status.Next.IsZero() {
		status.State = StateNotCovered
	} else if status.State == StateScheduled && status.Next.Before(l.now) {
		status.State = StateQueued
	}
	if ahead, ok := l.express.receipt(e.Key, l.now); ok && ahead.at.After(status.Last) {
		status.State, status.Last, status.Holders = StateProvided, ahead.at, ahead.holders
	}
	return status
}

// lapsed reports whether a region had expired records at a time, and was due.
func (l ledger) lapsed(region int, at time.Time) bool {
	r := &l.Regions[region]
	if l.lifetime == 0 || l.cycle.Interval == 0 || !r.Sweepable() {
		return false
	}
	return at.Sub(later(r.SweptAt, l.Start)) > l.lifetime && sweepDue(l.cycle, region, r.SweptAt, at).Before(at)
}

// ErrCannotVerify is returned for a destination that cannot be asked about a key.
var ErrCannotVerify = errors.New("this destination cannot be asked")

// Verify asks a destination now how many of the places that should hold a
// record of this node for the key do so.
func (p *Provider) Verify(ctx context.Context, destination string, key multihash.Multihash) (holders, asked int, err error) {
	ctx, cancel := p.bound(ctx)
	defer cancel()
	if err := index.ValidateKey(key); err != nil {
		return 0, 0, err
	}
	for _, d := range p.drivers {
		if d.Name != destination || d.Hidden {
			continue
		}
		if verifier, ok := d.Target.(Verifier); ok {
			return verifier.Verify(ctx, key)
		}
		if verifier, ok := d.Mirror.(Verifier); ok {
			return verifier.Verify(ctx, key)
		}
		return 0, 0, ErrCannotVerify
	}
	return 0, 0, fmt.Errorf("no destination is named %q", destination)
}
