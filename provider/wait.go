package provider

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider/internal/index"
	"herald/provider/internal/progress"
	"herald/provider/internal/scheduler"
)

// Wait looks at the progress each waitPoll at first, and slows to maxWaitPoll.
const (
	waitPoll    = 50 * time.Millisecond
	maxWaitPoll = time.Second
)

// ErrNotProvided matches a NotProvidedError.
var ErrNotProvided = errors.New("not provided by this node")

// NotProvidedError names a key that is neither kept nor queued, or whose block
// the node does not serve.
type NotProvidedError struct {
	Key multihash.Multihash
	// Cause is what Sources.Stored returned, if that is the reason.
	Cause error
}

func (e *NotProvidedError) Error() string {
	text := e.Key.B58String() + " is " + ErrNotProvided.Error()
	if e.Cause != nil {
		text += ": " + e.Cause.Error()
	}
	return text
}

func (e *NotProvidedError) Unwrap() error { return ErrNotProvided }

// Is lets the error match its cause too.
func (e *NotProvidedError) Is(target error) bool { return errors.Is(e.Cause, target) }

var errCleared = errors.New("the provide queue was cleared before all keys were announced")

// Wait returns when the keys have their receipts from every mandatory
// destination that covers them. Without keys it waits for all that is queued or
// has lapsed now, and for what the walk at start finds. Keys that were refused
// are offered again, and it fails with a RefusedError if they still are. If set,
// progress is told how many remain.
func (p *Provider) Wait(ctx context.Context, keys []multihash.Multihash, progress func(remaining int)) error {
	ctx, cancel := p.bound(ctx)
	defer cancel()
	located := locate(keys)
	for _, d := range visible(p.destinations) {
		d.Tell(func(_ time.Time, core *scheduler.Scheduler) { core.RetryRefused(located...) })
	}
	if len(keys) == 0 {
		return p.waitForQueue(ctx, progress)
	}
	if err := p.allStored(ctx, keys); err != nil {
		return err
	}
	polls := 0
	err := p.untilUndisturbed(func(undisturbed func() error) error {
		return p.waitForKeys(ctx, located, undisturbed, func(remaining int) {
			if polls++; progress != nil {
				progress(remaining)
			}
		})
	})
	if err != nil || polls == 1 {
		return err
	}
	return p.allStored(ctx, keys) // a block may have gone meanwhile
}

func (p *Provider) allStored(ctx context.Context, keys []multihash.Multihash) error {
	for _, key := range keys {
		if err := p.stored(ctx, key); ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			return &NotProvidedError{Key: key, Cause: err}
		}
	}
	return nil
}

func (p *Provider) waitForKeys(ctx context.Context, keys []Key, undisturbed func() error, report func(int)) error {
	entries, err := p.waitable(ctx, keys)
	if err != nil {
		return err
	}
	lacking := map[*destination][]progress.Entry{}
	for _, d := range visible(p.destinations) {
		lacking[d] = slices.DeleteFunc(d.Entries(entries), func(e progress.Entry) bool { return !e.Live() })
	}
	var relied, polled []*destination
	prioritized := map[*destination]bool{}
	return poll(ctx, report, func() []*destination {
		if present := awaited(p.destinations); !slices.Equal(present, relied) {
			relied, polled = present, p.withSubstitutes(present, entries)
		}
		return polled
	}, func(d *destination) (_ int, err error) {
		if lacking[d], err = d.lacking(lacking[d]); undisturbed() != nil {
			return 0, errDisturbed
		}
		if !prioritized[d] && len(lacking[d]) <= scheduler.PriorityKeys {
			var keys []Key
			for _, e := range lacking[d] {
				keys = append(keys, e.Key)
			}
			d.prioritize(keys)
		}
		prioritized[d] = true
		return len(lacking[d]), err
	})
}

// withSubstitutes adds to some destinations those that cover a key which none of them does.
func (p *Provider) withSubstitutes(relied []*destination, entries []index.Entry) []*destination {
	shown, substitutes := visible(p.destinations), map[*destination]bool{}
	for i := range entries {
		if len(covering(relied, &entries[i])) == 0 {
			for _, d := range covering(shown, &entries[i]) {
				substitutes[d] = true
			}
		}
	}
	return slices.DeleteFunc(shown, func(d *destination) bool { return !substitutes[d] && !slices.Contains(relied, d) })
}

func covering(all []*destination, e *index.Entry) (some []*destination) {
	for _, d := range all {
		if d.Cursor.Standing(e).Live() {
			some = append(some, d)
		}
	}
	return some
}

// waitable returns the entries of keys that are all provided or on their way.
// Those that would wait for their region's slot are queued.
func (p *Provider) waitable(ctx context.Context, keys []Key) ([]index.Entry, error) {
	shown := visible(p.destinations)
	uncovered := func(e index.Entry) bool { return len(shown) > 0 && len(covering(shown, &e)) == 0 }
	entries, err := p.index.Find(ctx, keys)
	if err == nil && (slices.ContainsFunc(entries, uncovered) || p.index.Summary().Changed != 0) {
		if err = p.awaitWalk(ctx, false); err == nil {
			entries, err = p.index.Find(ctx, keys)
		}
	}
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(entries, uncovered); i >= 0 {
		return nil, &NotProvidedError{Key: entries[i].Hash}
	}
	requeued := false
	for _, d := range awaited(p.destinations) {
		var idle []multihash.Multihash
		seen := d.Entries(entries)
		d.eachStatus(seen, func(i int, status scheduler.Status) {
			if status.State == scheduler.Scheduled {
				idle = append(idle, seen[i].Hash)
			} else if status.State == scheduler.NotCovered && seen[i].Live() {
				err = &NotProvidedError{Key: seen[i].Hash}
			}
		})
		if err == nil && len(idle) > 0 {
			err, requeued = p.ask(index.Renew, p.audience(1<<d.strategy), idle), true
		}
		if err != nil {
			return nil, err
		}
	}
	if !requeued {
		return entries, nil
	}
	return p.index.Find(ctx, keys)
}

func (p *Provider) awaitWalk(ctx context.Context, removals bool) error {
	for settled := p.walker.Settled(removals); !settled(); {
		if !signal.Sleep(ctx, waitPoll) {
			return fmt.Errorf("the walk of the provide strategy has not ended: %w", context.Cause(ctx))
		}
	}
	return nil
}

// lacking returns the entries that have no receipt yet, or why one will get none.
func (d *destination) lacking(entries []progress.Entry) (rest []progress.Entry, err error) {
	d.eachStatus(entries, func(i int, status scheduler.Status) {
		switch {
		case status.State == scheduler.Provided || err != nil:
		case status.State == scheduler.Queued || status.Retrying:
			rest = append(rest, entries[i])
		case status.State == scheduler.Refused:
			err = d.refused(status.Cause, entries[i].Hash)
		case entries[i].Live():
			err = errCleared
		default:
			err = &NotProvidedError{Key: entries[i].Hash}
		}
	})
	return rest, err
}

func (d *destination) refused(cause string, keys ...multihash.Multihash) error {
	return fmt.Errorf("%s did not take %s: %w", d.Name, nameKeys(keys), &RefusedError{Keys: keys, Err: errors.New(cause)})
}

// nameKeys names keys as raw CIDs, since the provider does not know their codecs.
func nameKeys(keys []multihash.Multihash) string {
	name := cid.NewCidV1(cid.Raw, keys[0]).String()
	if len(keys) > 1 {
		name += fmt.Sprintf(" and %d more", len(keys)-1)
	}
	return name
}

func (p *Provider) waitForQueue(ctx context.Context, report func(int)) error {
	if err := errors.Join(p.awaitWalk(ctx, true), p.index.Drain(ctx)); err != nil {
		return err
	}
	goals := map[*destination]*scheduler.Goal{}
	for _, d := range p.destinations {
		d.Ask(func(now time.Time, core *scheduler.Scheduler) { goals[d] = core.Goal(now) })
	}
	err := poll(ctx, report, func() []*destination { return awaited(p.destinations) }, func(d *destination) (remaining int, err error) {
		d.Ask(func(_ time.Time, core *scheduler.Scheduler) {
			keys, cleared := core.Remaining(goals[d])
			if remaining = int(keys); cleared {
				err = errCleared
			}
		})
		return remaining, err
	})
	if err != nil {
		return err
	}
	for _, d := range awaited(p.destinations) {
		if refusals := d.refusals(); len(refusals) > 0 {
			return d.refused(refusals[0].Cause, refusals[0].Keys...)
		}
	}
	return nil
}

// poll returns when nothing remains for any of the destinations. If ctx ends
// first, the error says for each what remains and why.
func poll(ctx context.Context, report func(int), destinations func() []*destination, remaining func(*destination) (int, error)) error {
	for start := time.Now(); ; {
		began := time.Now()
		var most int
		var causes []string
		polled := destinations()
		if len(polled) == 0 {
			return errors.New("there is no destination to announce to")
		}
		for _, d := range polled {
			n, err := remaining(d)
			if err != nil {
				return err
			}
			if n == 0 {
				continue
			}
			d.Hurry()
			most = max(most, n)
			cause := "still sending"
			if problem := d.problem(); problem != "" {
				cause = problem
			}
			causes = append(causes, fmt.Sprintf("%s has not confirmed %d: %s", d.Name, n, cause))
		}
		if report != nil {
			report(most)
		}
		if most == 0 {
			return nil
		}
		if !signal.Sleep(ctx, max(waitPoll, min(time.Since(start)/200, maxWaitPoll), 10*time.Since(began))) {
			return fmt.Errorf("%s: %w", strings.Join(causes, "; "), context.Cause(ctx))
		}
	}
}

func (d *destination) problem() (problem string) {
	d.Ask(func(_ time.Time, core *scheduler.Scheduler) { problem = core.Problem() })
	return problem
}
