package provider

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
)

// Announce sends keys now, and returns when every mandatory destination has
// given its receipts, or with the cause if one cannot. A key that is not in the
// set is also queued once, so that a failure does not lose it.
func (p *Provider) Announce(ctx context.Context, keys ...multihash.Multihash) error {
	ctx, cancel := p.bound(ctx)
	defer cancel()
	for _, key := range keys {
		if err := index.ValidateKey(key); err != nil {
			return err
		}
	}
	located := sendable(locate(keys))
	if len(located) == 0 {
		return nil
	}
	var mirrors []*driver
	var sends sync.WaitGroup
	errs := make([]error, len(p.drivers)+1)
	for i, d := range p.drivers {
		switch {
		case !d.mandatory():
			d.prioritize(located)
		case d.Mirror != nil:
			mirrors = append(mirrors, d)
		default:
			sends.Go(func() {
				err := guard(d.Target.Ready)
				if err == nil {
					err = d.sendAhead(ctx, located)
				}
				if err != nil {
					errs[i] = fmt.Errorf("%s: %w", d.Name, err)
				}
			})
		}
	}
	errs[len(p.drivers)] = p.ensureQueued(ctx, located, mirrors)
	sends.Wait()
	return errors.Join(errs...)
}

// ensureQueued adds the keys that the set lacks, and waits for the mirrors.
func (p *Provider) ensureQueued(ctx context.Context, keys []Key, mirrors []*driver) error {
	entries, err := p.find(ctx, keys)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if !e.Live() {
			err = errors.Join(err, p.store.Add(index.Once, []multihash.Multihash{e.Hash}))
		}
	}
	if err != nil || len(mirrors) == 0 {
		return errors.Join(err, p.store.Sync(ctx))
	}
	if entries, err = p.find(ctx, keys); err != nil {
		return err
	}
	return p.poll(ctx, nil, func() []*driver { return mirrors }, func(d *driver) (int, error) {
		remaining := len(d.lacking(entries))
		if problem := d.problem(); remaining > 0 && problem != nil {
			return 0, fmt.Errorf("%s: %w", d.Name, problem)
		}
		return remaining, nil
	})
}
