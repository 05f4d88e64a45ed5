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
	condemnedPrefix = "/x"
	// Keys that outlived their neighbours are listed again in contexts of a
	// quarter of the size, since more are likely to go.
	relistShare = 4
)

type viewVersion struct{ stamp, removals uint64 }

// Update advertises the difference between the chain and a view. At every head
// on the way, each key that is in both is listed.
func (c *Chain) Update(ctx context.Context, view provider.View) error {
	if len(c.config.Addrs()) == 0 {
		return ErrNoAddress
	}
	last := c.synced
	c.synced = nil
	now := viewVersion{view.Stamp(), view.Removals()}
	var err error
	if last != nil && (last.removals == now.removals || c.config.AddOnly) {
		err = c.addSince(ctx, view, last.stamp+1)
	} else {
		err = c.reconcile(ctx, view)
	}
	if err == nil {
		c.synced = &now
	}
	return err
}

func (c *Chain) newSorter() *sorter { return &sorter{ds: c.ds, runSize: c.runSize} }

// addSince lists the recently stamped keys that the chain lacks.
func (c *Chain) addSince(ctx context.Context, view provider.View, from uint64) error {
	added := c.newSorter()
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
func (c *Chain) reconcile(ctx context.Context, view provider.View) error {
	committed, err := c.committed(ctx)
	if err != nil {
		return err
	}
	if err := clearScratch(ctx, c.ds); err != nil {
		return err
	}
	condemned, err := c.loadCondemned(ctx)
	if err != nil {
		return err
	}
	added, w := c.newSorter(), writer{ds: c.ds}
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
		case p.key == nil && p.indexed && !c.config.AddOnly:
			condemned[p.context] = true
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := w.flush(ctx); err != nil {
		return err
	}
	if err := c.list(ctx, added, c.config.ContextSize); err != nil || len(condemned) == 0 {
		return err
	}
	return c.replace(ctx, view, condemned)
}

// replace lists the kept keys of contexts anew, and only then withdraws those.
func (c *Chain) replace(ctx context.Context, view provider.View, condemned map[uint64]bool) error {
	// Once a context's keys begin to leave the index, only its mark remembers it.
	numbers, w := slices.Sorted(maps.Keys(condemned)), writer{ds: c.ds}
	for _, number := range numbers {
		if err := w.put(ctx, condemnedKey(number), nil); err != nil {
			return err
		}
	}
	if err := w.flush(ctx); err != nil {
		return err
	}
	if err := c.ds.Sync(ctx, root); err != nil {
		return err
	}

	kept := c.newSorter()
	err := join(ctx, c.ds, view, func(p pairing) error {
		switch {
		case !condemned[p.context]:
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
	if err := c.list(ctx, kept, max(1, c.config.ContextSize/relistShare)); err != nil {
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
		if err := w.delete(ctx, condemnedKey(number)); err != nil {
			return err
		}
	}
	return w.flush(ctx)
}

func condemnedKey(number uint64) datastore.Key {
	return datastore.RawKey(fmt.Sprintf("%s/%d", condemnedPrefix, number))
}

func (c *Chain) loadCondemned(ctx context.Context) (map[uint64]bool, error) {
	condemned := map[uint64]bool{}
	err := eachKey(ctx, c.ds, condemnedPrefix, func(key datastore.Key) error {
		if number, err := strconv.ParseUint(key.BaseNamespace(), 10, 64); err == nil && number > 0 {
			condemned[number] = true
		}
		return nil
	})
	return condemned, err
}
