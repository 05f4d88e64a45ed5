package provider

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
	"herald/provider/internal/progress"
	"herald/provider/internal/scheduler"
)

// State is where a key stands with one destination.
type State string

const (
	// StateQueued keys go out as soon as they can: new ones, and those whose
	// records have lapsed or carry old addresses.
	StateQueued = State(scheduler.Queued)
	// StateProvided keys have receipts from this destination that are unexpired
	// and carry the node's present addresses, and the node has their blocks.
	StateProvided = State(scheduler.Provided)
	// StateScheduled keys were adopted, or cleared from the queue. They go out
	// with their region's next sweep.
	StateScheduled = State(scheduler.Scheduled)
	// StateNotCovered keys are not announced.
	StateNotCovered = State(scheduler.NotCovered)
	// StateRefused keys were not taken. They are set aside, and offered again.
	StateRefused = State(scheduler.Refused)
	// StateDenied keys are on a denylist, and so are not announced.
	StateDenied State = "denied"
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
	// Cause says why the key was refused, or why the node does not serve it.
	Cause string
}

// Status returns, for each key, its status with each destination.
func (p *Provider) Status(ctx context.Context, keys []multihash.Multihash) (statuses [][]KeyStatus, err error) {
	err = p.untilUndisturbed(func(undisturbed func() error) error {
		entries, err := p.index.Find(ctx, locate(keys))
		if err != nil {
			return err
		}
		statuses = make([][]KeyStatus, len(keys))
		for _, d := range visible(p.destinations) {
			mandatory := d.mandatory()
			d.eachStatus(d.Entries(entries), func(i int, s scheduler.Status) {
				statuses[i] = append(statuses[i], KeyStatus{d.Name, mandatory, State(s.State), p.wallTime(s.Last), p.wallTime(s.Next), s.Holders, s.Cause})
			})
		}
		return undisturbed()
	})
	if err != nil {
		return nil, err
	}
	for i, key := range keys {
		if unserved := p.stored(ctx, key); unserved != nil {
			markUnserved(statuses[i], unserved)
		}
	}
	return statuses, ctx.Err()
}

func markUnserved(statuses []KeyStatus, cause error) {
	state := StateNotCovered
	if errors.Is(cause, ErrDenied) {
		state = StateDenied
	}
	for i, s := range statuses {
		statuses[i] = KeyStatus{Destination: s.Destination, Mandatory: s.Mandatory, State: state, Last: s.Last, Cause: cause.Error()}
	}
}

// statusChunk bounds how long a question keeps the scheduler from its work.
const statusChunk = 1 << 13

// eachStatus visits the status of each entry. visit must not call the destination.
func (d *destination) eachStatus(entries []progress.Entry, visit func(i int, status scheduler.Status)) {
	done := 0
	for chunk := range slices.Chunk(entries, statusChunk) {
		d.Ask(func(now time.Time, core *scheduler.Scheduler) {
			for i, e := range chunk {
				visit(done+i, core.Status(now, e))
			}
		})
		done += len(chunk)
	}
}

var errDisturbed = errors.New("keys were removed")

// untilUndisturbed asks again whenever keys leave the index, since progress
// passes over a removed key without a receipt.
func (p *Provider) untilUndisturbed(ask func(undisturbed func() error) error) error {
	for {
		removed := p.index.Summary().Removed
		err := ask(func() error {
			if p.index.Summary().Removed != removed {
				return errDisturbed
			}
			return nil
		})
		if !errors.Is(err, errDisturbed) {
			return err
		}
	}
}

// ErrCannotVerify is returned for a destination that cannot be asked about a key.
var ErrCannotVerify = errors.New("this destination cannot be asked")

// Verify asks a destination now how many of the places that should hold a
// record of this node for the key do so.
func (p *Provider) Verify(ctx context.Context, destination string, key multihash.Multihash) (holders, asked int, err error) {
	v, err := p.Inspect(ctx, destination, key)
	return v.Holders, v.Asked, err
}

// Inspect is Verify, and also counts the places that cannot tell.
func (p *Provider) Inspect(ctx context.Context, destination string, key multihash.Multihash) (v Verification, err error) {
	ctx, cancel := p.bound(ctx)
	defer cancel()
	d, err := p.named(destination)
	if err = errors.Join(index.ValidateKey(key), err); err != nil {
		return v, err
	}
	if inspector, ok := d.Target.(Inspector); ok {
		return inspector.Inspect(ctx, key)
	}
	verifier, ok := d.Target.(Verifier)
	if !ok {
		if verifier, ok = d.Mirror.(Verifier); !ok {
			return v, ErrCannotVerify
		}
	}
	v.Holders, v.Asked, err = verifier.Verify(ctx, key)
	return v, err
}
