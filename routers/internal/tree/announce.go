package tree

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/configschema"
	"herald/internal/signal"
	"herald/provider"
	"herald/routers/internal/finder"
)

// announcePoll is how often Announce looks at the progress of optional routers.
const announcePoll = 20 * time.Millisecond

// Announce is the provider's, for one that runs on the tree's Destinations, and
// keeps to the tree's settings. It fails when a mandatory router fails or its
// Timeout runs out. If no router is mandatory it waits until each has confirmed,
// failed or timed out. The key stays queued in any case.
func (t *Tree) Announce(ctx context.Context, p *provider.Provider, key multihash.Multihash) error {
	return t.announce(ctx, announcement{
		p: p, key: key,
		send:  func(ctx context.Context) error { return p.Announce(ctx, key) },
		queue: func() error { return p.ProvideOnce(key) },
	})
}

// AnnounceFor is Announce for a key that some strategies cover, and that nobody has
// asked for by name. Routers with other strategies neither get it nor are awaited.
func (t *Tree) AnnounceFor(ctx context.Context, p *provider.Provider, set provider.StrategySet, key multihash.Multihash) error {
	if err := p.Keep(set, key); err != nil {
		return err
	}
	return t.announce(ctx, announcement{
		p: p, key: key,
		send:  func(ctx context.Context) error { return p.AnnounceFor(ctx, set, key) },
		queue: func() error { return nil },
	})
}

// announcement is one key on its way to the routers.
type announcement struct {
	p     *provider.Provider
	key   multihash.Multihash
	send  func(context.Context) error
	queue func() error
}

func (t *Tree) announce(ctx context.Context, a announcement) error {
	for range t.leaves {
		awaited := t.mandatoryLeaves()
		err := a.within(ctx, awaited)
		if err == nil && len(awaited) == 0 {
			return t.awaitOptional(ctx, a)
		}
		// A failure may have made a fallback group turn to its next router.
		if err == nil || ctx.Err() != nil || slices.Equal(awaited, t.mandatoryLeaves()) {
			return err
		}
	}
	return a.within(ctx, t.mandatoryLeaves())
}

func (t *Tree) mandatoryLeaves() []*leaf {
	return slices.DeleteFunc(slices.Clone(t.leaves), func(l *leaf) bool { return !t.mandatory(l.node) })
}

// patience is how long a command waits for the leaf, or 0 for no limit.
func (l *leaf) patience() time.Duration {
	if use, _ := l.config.Use(configschema.Provide); use.Timeout > 0 {
		return l.delay + use.Timeout
	}
	return 0
}

func (a announcement) within(ctx context.Context, awaited []*leaf) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	for _, l := range awaited {
		if l.patience() == 0 {
			continue
		}
		timer := time.AfterFunc(l.patience(), func() {
			if a.lackedBy(ctx, l) && ctx.Err() == nil {
				timeout := &finder.TimeoutError{After: l.patience() - l.delay}
				l.meters[configschema.Provide].Fail(timeout)
				stop(&finder.RouterError{Router: l.config.Name, Cause: timeout})
			}
		})
		defer timer.Stop()
	}
	err := a.send(ctx)
	if timeout, ok := errors.AsType[*finder.RouterError](context.Cause(ctx)); ok && err != nil {
		// The timeout may have come before the key was queued.
		return errors.Join(timeout, a.queue())
	}
	return err
}

// lackedBy tells whether the leaf should get the key, and has not confirmed it.
func (a announcement) lackedBy(ctx context.Context, l *leaf) bool {
	statuses, err := a.p.Status(ctx, []multihash.Multihash{a.key})
	return err != nil || slices.ContainsFunc(statuses[0], func(s provider.KeyStatus) bool {
		return s.Destination == l.config.Name && (s.State == provider.StateQueued || s.State == provider.StateScheduled)
	})
}

func (t *Tree) awaitOptional(ctx context.Context, a announcement) error {
	began := time.Now()
	for _, l := range t.leaves {
		for l.working() && a.lackedBy(ctx, l) && (l.patience() == 0 || time.Since(began) < l.patience()) {
			if !signal.Sleep(ctx, announcePoll) {
				return ctx.Err()
			}
		}
	}
	return nil
}
