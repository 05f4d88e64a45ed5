package index

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-datastore"

	"herald/internal/checksum"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

const progressPrefix = "/progress"

// Cursor stores one destination's progress, and counts its queue. Index.mu guards it.
type Cursor struct {
	index  *Index
	prefix string
	view   int

	progress   progress.Destination
	queues     [keyspace.Regions]queue
	cycleDirty bool
	// urgent counts the urgent updates, and saved those that are durable.
	urgent, saved int
	dirty         [keyspace.Regions]bool
}

// digest stands in for text that may have a secret in it, such as a URL.
func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:8])
}

func (x *Index) cursorPrefixes(ctx context.Context, options Options) (prefixes []string, err error) {
	if !options.Inspect || options.Destinations != nil {
		for _, d := range options.Destinations {
			prefixes = append(prefixes, progressPrefix+"/"+digest(d.ID))
		}
		return prefixes, nil
	}
	keys, err := listKeys(ctx, x.ds, progressPrefix)
	for _, key := range keys {
		if key.BaseNamespace() == "cycle" {
			prefixes = append(prefixes, key.Parent().String())
		}
	}
	return prefixes, err
}

func (c *Cursor) cycleKey() datastore.Key { return datastore.RawKey(c.prefix + "/cycle") }

func (c *Cursor) regionKey(region int) datastore.Key {
	return datastore.RawKey(fmt.Sprintf("%s/%02x", c.prefix, region))
}

// loadCursor takes lost progress as none, which only costs a repeat.
func (x *Index) loadCursor(ctx context.Context, prefix, identity string) (_ *Cursor, err error) {
	c := &Cursor{index: x, prefix: prefix}
	c.view = max(0, slices.IndexFunc(x.manifest.Views, func(v view) bool { return progressPrefix+"/"+v.Owner == prefix }))
	stored := &c.progress
	if stored.Cycle, err = checksum.GetJSON[progress.Cycle](ctx, x.ds, c.cycleKey()); err != nil && !isLost(err) {
		return nil, err
	}
	// Receipts that were given to another identity are void.
	void := errors.Is(err, checksum.ErrDamaged) || identity != "" && stored.Identity != "" && stored.Identity != digest(identity)
	if void || err != nil {
		stored.Cycle = progress.Cycle{}
		for i := range c.dirty {
			c.dirty[i] = void
		}
	} else if err := c.loadRegions(ctx); err != nil {
		return nil, err
	}
	if identity != "" && stored.Identity == "" {
		stored.Identity, c.cycleDirty = digest(identity), true
	}
	return c, nil
}

func (c *Cursor) loadRegions(ctx context.Context) (err error) {
	x := c.index
	latest := c.progress.Start
	for i := range c.progress.Regions {
		r := &c.progress.Regions[i]
		if *r, err = checksum.GetJSON[progress.Region](ctx, x.ds, c.regionKey(i)); err != nil && !isLost(err) {
			return err
		} else if errors.Is(err, checksum.ErrDamaged) {
			r.Adopted = progress.Owed
		}
		if r.Delivered > x.manifest.Seq { // the manifest was lost
			x.manifest.Seq, x.manifest.New = r.Delivered, false
		}
		if r.SweptAt.After(latest) {
			latest = r.SweptAt
		}
		if r.DeliveredAt.After(latest) {
			latest = r.DeliveredAt
		}
	}
	x.Clock.pass(latest)
	return nil
}

func isLost(err error) bool {
	if errors.Is(err, checksum.ErrDamaged) {
		log.Warnf("progress is lost, so its keys will be announced again: %v", err)
		return true
	}
	return errors.Is(err, datastore.ErrNotFound)
}

// Progress returns a copy of the progress. That of a new destination is zero.
func (c *Cursor) Progress() *progress.Destination {
	c.index.mu.Lock()
	defer c.index.mu.Unlock()
	return new(c.progress)
}

// Update changes the progress, and has it saved soon. A region's Delivered may
// move only to the Seq of its last Claim.
func (c *Cursor) Update(update progress.Update) {
	if update.Cycle == nil && len(update.Regions) == 0 {
		return
	}
	c.index.mu.Lock()
	defer c.index.mu.Unlock()
	if update.Cycle != nil {
		c.progress.Cycle, c.cycleDirty = *update.Cycle, true
	}
	for i, region := range update.Regions {
		if region.Delivered != c.progress.Regions[i].Delivered {
			c.queues[i].length = c.queues[i].unclaimed
		}
		c.progress.Regions[i], c.dirty[i] = region, true
	}
	if update.Urgent {
		c.urgent++
	}
	c.index.upkeepDue.Raise()
}

// SaveUrgent makes the progress durable now, if an update has asked for that. A
// failure is left to the upkeep, which reports it and tries again.
func (c *Cursor) SaveUrgent(ctx context.Context) {
	c.index.mu.Lock()
	urgent := c.urgent > c.saved
	c.index.mu.Unlock()
	if urgent {
		_ = c.index.SaveProgress(ctx)
	}
}

// save writes what has changed.
func (c *Cursor) save(ctx context.Context) error {
	c.index.mu.Lock()
	cycle, cycleDirty, urgent := c.progress.Cycle, c.cycleDirty, c.urgent
	regions := map[int]progress.Region{}
	for i, dirty := range &c.dirty {
		if dirty {
			regions[i] = c.progress.Regions[i]
		}
	}
	c.cycleDirty, c.dirty = false, [keyspace.Regions]bool{}
	c.index.mu.Unlock()
	if !cycleDirty && len(regions) == 0 {
		return nil
	}
	err := c.write(ctx, cycle, regions)
	c.index.mu.Lock()
	defer c.index.mu.Unlock()
	if err != nil {
		c.cycleDirty = true
		for i := range regions {
			c.dirty[i] = true
		}
		return fmt.Errorf("storing progress: %w", err)
	}
	c.saved = urgent
	return nil
}

func (c *Cursor) write(ctx context.Context, cycle progress.Cycle, regions map[int]progress.Region) error {
	return c.index.writeBatch(ctx, c.prefix, func(batch datastore.Write) error {
		errs := []error{checksum.PutJSON(ctx, batch, c.cycleKey(), cycle)}
		for i, region := range regions {
			errs = append(errs, checksum.PutJSON(ctx, batch, c.regionKey(i), region))
		}
		return errors.Join(errs...)
	})
}
