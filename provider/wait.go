package provider

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider/internal/index"
)

// waitPoll is how often Wait looks at the progress.
const waitPoll = 50 * time.Millisecond

// ErrNotProvided matches a NotProvidedError.
var ErrNotProvided = errors.New("not provided by this node")

// NotProvidedError names a key that is neither kept nor queued.
type NotProvidedError struct{ Key multihash.Multihash }

func (e *NotProvidedError) Error() string { return e.Key.B58String() + " is " + ErrNotProvided.Error() }
func (e *NotProvidedError) Unwrap() error { return ErrNotProvided }

var errCleared = errors.New("the provide queue was cleared before all keys were announced")

// Wait returns when the keys have their receipts from every mandatory
// destination. Without keys it waits for all that is queued or has lapsed now, and
// for what the walk at start finds. If set, progress is told how many remain.
func (p *Provider) Wait(ctx context.Context, keys []multihash.Multihash, progress func(remaining int)) error {
	ctx, cancel := p.bound(ctx)
	defer cancel()
	return p.untilUndisturbed(func(undisturbed func() error) error {
		if len(keys) == 0 {
			return p.waitForQueue(ctx, progress, undisturbed)
		}
		return p.waitForKeys(ctx, locate(keys), progress, undisturbed)
	})
}

var errDisturbed = errors.New("keys were removed")

// untilUndisturbed starts a wait again whenever keys leave the index, since
// progress passes over a removed key without a receipt.
func (p *Provider) untilUndisturbed(wait func(undisturbed func() error) error) error {
	for {
		removed := p.store.Summary().Removed
		err := wait(func() error {
			if p.store.Summary().Removed != removed {
				return errDisturbed
			}
			return nil
		})
		if !errors.Is(err, errDisturbed) {
			return err
		}
	}
}

func (p *Provider) waitForKeys(ctx context.Context, keys []Key, progress func(int), undisturbed func() error) error {
	entries, err := p.waitable(ctx, keys)
	if err != nil {
		return err
	}
	lacking := map[*driver][]index.Entry{}
	return p.poll(ctx, progress, p.awaitedDrivers, func(d *driver) (int, error) {
		before, seen := lacking[d]
		if !seen {
			before = entries
		}
		lacking[d] = d.lacking(before)
		if !seen && len(lacking[d]) <= expressKeys {
			var keys []Key
			for _, e := range lacking[d] {
				keys = append(keys, e.Key)
			}
			d.prioritize(keys)
		}
		if len(lacking[d]) > 0 {
			if e := lacking[d][0]; d.cursor.State().Regions[e.Position.Region()].Skipped(e.Stamp) {
				return 0, errCleared
			}
		}
		return len(lacking[d]), undisturbed()
	})
}

// awaitedDrivers are the mandatory destinations, or all if none is: a wait
// that needed no receipt at all would prove nothing.
func (p *Provider) awaitedDrivers() []*driver {
	drivers := p.mandatoryDrivers()
	if len(drivers) > 0 {
		return drivers
	}
	for _, d := range p.drivers {
		if !d.Hidden {
			drivers = append(drivers, d)
		}
	}
	return drivers
}

// waitable returns the entries of keys that are all provided or on their way.
// Those that would wait for their region's slot are queued.
func (p *Provider) waitable(ctx context.Context, keys []Key) ([]index.Entry, error) {
	entries, err := p.find(ctx, keys)
	if err != nil {
		return nil, err
	}
	for _, e := range entries {
		if e.Live() {
			continue
		}
		if err := p.awaitWalk(ctx); err != nil {
			return nil, err
		}
		if entries, err = p.find(ctx, keys); err != nil {
			return nil, err
		}
		break
	}
	var idle []multihash.Multihash
	for _, d := range p.awaitedDrivers() {
		ledger := d.ledger()
		for _, e := range entries {
			switch ledger.status(e).State {
			case StateNotCovered:
				return nil, &NotProvidedError{e.Hash}
			case StateScheduled:
				idle = append(idle, e.Hash)
			case StateQueued, StateProvided:
			}
		}
	}
	if len(idle) == 0 {
		return entries, nil
	}
	if err := p.ProvideOnce(idle...); err != nil {
		return nil, err
	}
	return p.find(ctx, keys)
}

// awaitWalk returns once the strategy has been walked, well or not, since the
// start and since the index was last reset.
func (p *Provider) awaitWalk(ctx context.Context) error {
	for !p.walker.endedFirst() || p.walker.rebuilding() && !p.walker.failedToRebuild() {
		if !signal.Sleep(ctx, waitPoll) {
			return fmt.Errorf("the first walk of the provide strategy has not ended: %w", context.Cause(ctx))
		}
	}
	return nil
}

// lacking returns the entries that have no receipt yet.
func (d *driver) lacking(entries []index.Entry) (rest []index.Entry) {
	ledger := d.ledger()
	for _, e := range entries {
		if ledger.status(e).State != StateProvided {
			rest = append(rest, e)
		}
	}
	return rest
}

func (p *Provider) waitForQueue(ctx context.Context, progress func(int), undisturbed func() error) error {
	if err := p.awaitWalk(ctx); err != nil {
		return err
	}
	if err := p.store.Drain(ctx); err != nil {
		return err
	}
	stamp, began := p.store.Summary().Stamp, p.now()
	initial := map[*driver]*index.State{}
	for _, d := range p.drivers {
		initial[d] = d.cursor.State()
	}
	return p.poll(ctx, progress, p.awaitedDrivers, func(d *driver) (remaining int, err error) {
		ledger := d.ledger()
		for i := range ledger.Regions {
			r, before := &ledger.Regions[i], &initial[d].Regions[i]
			if r.SkippedThrough != before.SkippedThrough && r.SkippedAfter < stamp && before.Queued > 0 {
				return 0, errCleared
			}
			switch {
			case ledger.lapsed(i, began):
				remaining += int(r.Kept)
			case r.Delivered < stamp:
				remaining += int(min(r.Queued, before.Queued))
			}
		}
		return remaining, undisturbed()
	})
}

// poll returns when nothing remains for any of the drivers. If ctx ends first,
// the error says for each what remains and why.
func (p *Provider) poll(ctx context.Context, progress func(int), drivers func() []*driver, remaining func(*driver) (int, error)) error {
	for {
		began := time.Now()
		var most int
		var causes []string
		awaited := drivers()
		if len(awaited) == 0 {
			return errors.New("there is no destination to announce to")
		}
		for _, d := range awaited {
			n, err := remaining(d)
			if err != nil {
				return err
			}
			if n == 0 {
				continue
			}
			d.hurry.Raise()
			most = max(most, n)
			cause := "still sending"
			if problem := d.problem(); problem != nil {
				cause = problem.Error()
			}
			causes = append(causes, fmt.Sprintf("%s has not confirmed %d: %s", d.Name, n, cause))
		}
		if progress != nil {
			progress(most)
		}
		if most == 0 {
			return nil
		}
		if !signal.Sleep(ctx, max(waitPoll, 10*time.Since(began))) {
			return fmt.Errorf("%s: %w", strings.Join(causes, "; "), context.Cause(ctx))
		}
	}
}

func (d *driver) problem() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.link.problem()
}
