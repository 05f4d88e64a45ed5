package provider

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
)

// Announce sends keys now, and returns when every mandatory destination has
// given its receipts, or with the cause if one cannot. A key that is not in the
// set is also queued once, so that a failure does not lose it.
func (p *Provider) Announce(ctx context.Context, keys ...multihash.Multihash) error {
	return p.announce(ctx, AllStrategies, keys, func(ctx context.Context) error {
		entries, err := p.index.Find(ctx, locate(keys))
		for i := range entries {
			if slices.ContainsFunc(p.destinations, func(d *destination) bool { return !d.Cursor.Standing(&entries[i]).Live() }) {
				err = errors.Join(err, p.index.Add(index.Once, index.Everyone, keys[i:i+1]))
			}
		}
		return err
	})
}

// AnnounceFor is Announce for keys that some strategies cover. They are kept,
// and go only to the destinations of those strategies. Like Announce, it waits
// for no optional destination, even if no mandatory one is among them.
func (p *Provider) AnnounceFor(ctx context.Context, covering StrategySet, keys ...multihash.Multihash) error {
	if err := p.Keep(covering, keys...); err != nil {
		return err
	}
	return p.announce(ctx, covering, keys, func(context.Context) error { return nil })
}

// announce sends to the targets while queue runs, since that may wait for a backlog.
func (p *Provider) announce(ctx context.Context, covering StrategySet, keys []multihash.Multihash, queue func(context.Context) error) error {
	ctx, cancel := p.bound(ctx)
	defer cancel()
	for _, key := range keys {
		if err := index.ValidateKey(key); err != nil {
			return err
		}
		if err := p.stored(ctx, key); err != nil {
			return &NotProvidedError{Key: key, Cause: err}
		}
	}
	located := sendable(keys)
	if len(located) == 0 {
		return nil
	}
	var mirrors []*destination
	var sends sync.WaitGroup
	errs := make([]error, len(p.destinations)+1)
	for i, d := range p.destinations {
		switch {
		case !covering.has(d.strategy):
		case !d.mandatory():
			d.prioritize(located)
		case d.Mirror != nil:
			mirrors = append(mirrors, d)
		default:
			sends.Go(func() { errs[i] = d.demand(ctx, located) })
		}
	}
	err := errors.Join(queue(ctx), p.index.Sync(ctx))
	if err == nil && len(mirrors) > 0 {
		err = p.awaitMirrors(ctx, located, mirrors)
	}
	sends.Wait()
	errs[len(p.destinations)] = err
	return errors.Join(errs...)
}

func (d *destination) demand(ctx context.Context, keys []Key) error {
	switch result := d.Demand(ctx, keys); {
	case result.Failure != "" && ctx.Err() != nil:
		return fmt.Errorf("%s: %w", d.Name, context.Cause(ctx))
	case result.Err != nil:
		return fmt.Errorf("%s: %w", d.Name, result.Err)
	case result.Failure != "":
		return fmt.Errorf("%s: %s", d.Name, result.Failure)
	default:
		for _, key := range keys {
			if cause, refused := result.Refused[string(key.Hash)]; refused {
				return d.refused(cause, key.Hash)
			}
		}
		return nil
	}
}

func (p *Provider) awaitMirrors(ctx context.Context, keys []Key, mirrors []*destination) error {
	entries, err := p.index.Find(ctx, keys)
	if err != nil {
		return err
	}
	return poll(ctx, nil, func() []*destination { return mirrors }, func(d *destination) (int, error) {
		lacking, err := d.lacking(d.Entries(entries))
		if problem := d.problem(); len(lacking) > 0 && problem != "" {
			return 0, fmt.Errorf("%s: %s", d.Name, problem)
		}
		return len(lacking), err
	})
}
