package chain

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"

	"herald/provider"
)

const (
	obsoletePrefix = "/x"
	// Keys that outlived their neighbours are listed again in contexts of a
	// quarter of the size, since more are likely to go.
	survivorShare = 4
)

type viewVersion struct{ stamp, removals uint64 }

// Update advertises the difference between the chain and a view. At every head
// on the way, each key that is in both is listed.
func (c *Chain) Update(ctx context.Context, view provider.View) error {
	return c.update(ctx, view, nil)
}

// relisting is a request to publish every key again.
type relisting struct{ lost uint64 }

// Relist is an Update that publishes all keys again, under new contexts. It then
// withdraws the old contexts and the next lost ones, which indexers have if the
// repo was restored from a backup.
func (c *Chain) Relist(ctx context.Context, view provider.View, lost uint64) error {
	// What follows them is awaited instead, and indexers read the chain in order.
	if err := c.excuseAds(ctx); err != nil {
		return err
	}
	if !c.config.AddOnly {
		return c.update(ctx, view, &relisting{lost})
	}
	// The view lacks most of the listed keys, so the contexts must stay as they are.
	if err := c.commit(ctx, func(d *draft) error { return d.repeatListings(ctx) }); err != nil {
		return err
	}
	if err := c.ExpectFetch(ctx); err != nil {
		return err
	}
	return c.Update(ctx, view)
}

func (c *Chain) update(ctx context.Context, view provider.View, relist *relisting) error {
	if len(c.config.Addrs()) == 0 {
		return ErrNoAddress
	}
	last := c.synced
	c.synced = nil
	now := viewVersion{view.Stamp(), view.Removals()}
	var err error
	if relist == nil && last != nil && (last.removals == now.removals || c.config.AddOnly) {
		err = c.addSince(ctx, view, last.stamp+1)
	} else if err = c.reconcile(ctx, view, relist); err == nil {
		err = c.prune(ctx)
	}
	if err == nil {
		c.synced = &now
	}
	return err
}

func (c *Chain) newSpool() *spool { return &spool{ds: c.ds, maxHeld: c.maxHeld} }

// addSince lists the recently stamped keys that the chain lacks.
func (c *Chain) addSince(ctx context.Context, view provider.View, from uint64) error {
	added := c.newSpool()
	err := view.Each(ctx, from, func(key multihash.Multihash, stamp uint64) error {
		if listed, err := c.ds.Has(ctx, fingerprintOf(key).key()); listed || err != nil {
			return err
		}
		return added.add(ctx, key, stamp)
	})
	if err != nil {
		return err
	}
	return c.list(ctx, added, c.config.ContextSize)
}

// reconcile compares all keys, and finishes whatever a crash interrupted.
func (c *Chain) reconcile(ctx context.Context, view provider.View, relist *relisting) error {
	committed, err := c.committed(ctx)
	if err != nil {
		return err
	}
	if err := clearSpool(ctx, c.ds); err != nil {
		return err
	}
	obsolete, err := c.loadObsolete(ctx, committed.Contexts)
	if err != nil {
		return err
	}
	added, w := c.newSpool(), writer{ds: c.ds}
	err = join(ctx, c.ds, view, func(p pairing) error {
		if p.indexed && (p.context == 0 || p.context > committed.Contexts) {
			// It must be gone before its context's number is given out again.
			if err := w.delete(ctx, p.print.key()); err != nil {
				return err
			}
			p.indexed = false
		}
		switch {
		case p.key != nil && !p.indexed:
			return added.add(ctx, p.key, p.stamp)
		case p.indexed && (relist != nil || p.key == nil && !c.config.AddOnly):
			obsolete[p.context] = true
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := w.flush(ctx); err != nil {
		return err
	}
	keptLimit := max(1, c.config.ContextSize/survivorShare)
	if relist != nil {
		keptLimit = c.config.ContextSize
		if err := c.skipContexts(ctx, relist.lost, obsolete); err != nil {
			return err
		}
	}
	if err := c.list(ctx, added, c.config.ContextSize); err != nil || len(obsolete) == 0 {
		return err
	}
	return c.replace(ctx, view, obsolete, keptLimit)
}

// skipContexts passes over the next numbers, and adds them to those to withdraw.
func (c *Chain) skipContexts(ctx context.Context, count uint64, obsolete map[uint64]bool) error {
	return c.commit(ctx, func(d *draft) error {
		for range count {
			d.Contexts++
			obsolete[d.Contexts] = true
			if err := d.writer.put(ctx, obsoleteKey(d.Contexts), nil); err != nil {
				return err
			}
		}
		return d.renew(ctx)
	})
}

// replace lists the kept keys of contexts anew, and only then withdraws those.
func (c *Chain) replace(ctx context.Context, view provider.View, obsolete map[uint64]bool, limit int) error {
	// Once a context's keys begin to leave the index, only its mark remembers it.
	numbers, w := slices.Sorted(maps.Keys(obsolete)), writer{ds: c.ds}
	for _, number := range numbers {
		if err := w.put(ctx, obsoleteKey(number), nil); err != nil {
			return err
		}
	}
	if err := w.flush(ctx); err != nil {
		return err
	}
	if err := c.ds.Sync(ctx, root); err != nil {
		return err
	}

	kept := c.newSpool()
	err := join(ctx, c.ds, view, func(p pairing) error {
		switch {
		case !obsolete[p.context]:
			return nil
		case p.key == nil:
			return w.delete(ctx, p.print.key())
		}
		return kept.add(ctx, p.key, p.stamp)
	})
	if err != nil {
		return err
	}
	if err := w.flush(ctx); err != nil {
		return err
	}
	if err := c.list(ctx, kept, limit); err != nil {
		return err
	}
	for batch := range slices.Chunk(numbers, commitAds) {
		if err := c.withdraw(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// withdraw drops the marks last: after a crash a context is at worst withdrawn twice.
func (c *Chain) withdraw(ctx context.Context, numbers []uint64) error {
	err := c.commit(ctx, func(d *draft) error {
		for _, number := range numbers {
			if err := d.withdraw(ctx, number); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	w := writer{ds: c.ds}
	for _, number := range numbers {
		if err := w.delete(ctx, obsoleteKey(number)); err != nil {
			return err
		}
	}
	return w.flush(ctx)
}

func obsoleteKey(number uint64) datastore.Key {
	return datastore.RawKey(fmt.Sprintf("%s/%d", obsoletePrefix, number))
}

// loadObsolete deletes the marks beyond the last context, and returns the others.
func (c *Chain) loadObsolete(ctx context.Context, last uint64) (map[uint64]bool, error) {
	obsolete := map[uint64]bool{}
	err := deleteWhere(ctx, c.ds, obsoletePrefix, func(name string) bool {
		number, err := strconv.ParseUint(name, 10, 64)
		valid := err == nil && number > 0 && number <= last
		if valid {
			obsolete[number] = true
		}
		return !valid
	})
	return obsolete, err
}
