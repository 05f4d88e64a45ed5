package index

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/go-datastore"

	"herald/internal/checksum"
	"herald/provider/internal/keyspace"
)

const progressPrefix = "/progress"

// Progress is what a destination has confirmed of one region.
type Progress struct {
	// Delivered is the stamp through which keys have left the queue.
	Delivered uint64
	// The last delivery began at DeliveredAt and sent the stamps after DeliveredAfter.
	DeliveredAt    time.Time `json:",omitzero"`
	DeliveredAfter uint64
	// The last sweep began at SweptAt and sent the keys kept and stamped through Swept.
	SweptAt time.Time `json:",omitzero"`
	Swept   uint64
	// Holders is the fewest receipts for a key, in that sweep and since.
	Holders int
	// Stamps after SkippedAfter and through SkippedThrough were cleared, not sent.
	SkippedAfter, SkippedThrough uint64 `json:",omitzero"`
}

// Cycle is what a destination's schedule rests on.
type Cycle struct {
	Start time.Time
	// TTL is the record lifetime that the destination last stated, or 0.
	TTL time.Duration
	// Hidden marks a helper destination, whose receipts announce nothing.
	Hidden bool `json:",omitzero"`
	// Identity is the hash of the Options.Identity that the receipts are for.
	Identity string `json:",omitzero"`
}

// Region is a region as one destination sees it.
type Region struct {
	Progress
	Kept, Passing, Queued int64

	// An open claim covers the stamps through claimed, and not the later keys.
	claimed uint64
	later   int64
	// holdersSince is the fewest of the deliveries since the last sweep began.
	holdersSince int
	dirty        bool
}

// Sweepable reports whether a sweep may find keys that are not queued anyway.
func (r *Region) Sweepable() bool { return r.Kept > 0 && r.Queued < r.Kept+r.Passing }

// Skipped reports whether a stamp was cleared from the queue.
func (p *Progress) Skipped(stamp uint64) bool {
	return p.SkippedAfter < stamp && stamp <= p.SkippedThrough
}

// State is a copy of a cursor.
type State struct {
	Cycle
	Regions [keyspace.Regions]Region
	// Adopted is when keys were last adopted. Earlier sweeps may have missed them.
	Adopted time.Time
}

// Cursor is one destination's durable progress. Store.mu guards it.
type Cursor struct {
	store      *Store
	prefix     string
	cycle      Cycle
	cycleDirty bool
	voided     bool
	regions    [keyspace.Regions]Region
}

// digest stands in for text that may have a secret in it, such as a URL.
func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:8])
}

func cursorPrefix(id string) string { return progressPrefix + "/" + digest(id) }

func (s *Store) cursorPrefixes(ctx context.Context, options Options) (prefixes []string, err error) {
	if !options.AllCursors {
		for _, id := range options.Cursors {
			prefixes = append(prefixes, cursorPrefix(id))
		}
		return prefixes, nil
	}
	keys, err := listKeys(ctx, s.ds, progressPrefix)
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
func (s *Store) loadCursor(ctx context.Context, prefix string) (*Cursor, error) {
	c := &Cursor{store: s, prefix: prefix}
	var err error
	if c.cycle, err = checksum.GetJSON[Cycle](ctx, s.ds, c.cycleKey()); isLost(err) {
		c.cycle, c.cycleDirty = Cycle{Start: s.now()}, true
		return c, nil
	} else if err != nil {
		return nil, err
	}
	for i := range c.regions {
		if c.regions[i].Progress, err = checksum.GetJSON[Progress](ctx, s.ds, c.regionKey(i)); err != nil && !isLost(err) {
			return nil, err
		}
		s.manifest.Stamp = max(s.manifest.Stamp, c.regions[i].Delivered)
	}
	return c, nil
}

// bind drops the receipts that were given to another identity.
func (c *Cursor) bind(identity string) {
	identity = digest(identity)
	if c.voided = c.cycle.Identity != "" && c.cycle.Identity != identity; c.voided {
		c.cycle = Cycle{Start: c.store.now()}
		for i := range c.regions {
			c.regions[i] = Region{dirty: true}
		}
	}
	if c.cycle.Identity != identity {
		c.cycle.Identity, c.cycleDirty = identity, true
	}
}

// Voided reports whether Open found the progress of another identity.
func (c *Cursor) Voided() bool { return c.voided }

func isLost(err error) bool {
	if errors.Is(err, checksum.ErrDamaged) {
		log.Warnf("progress is lost, so its keys will be announced again: %v", err)
		return true
	}
	return errors.Is(err, datastore.ErrNotFound)
}

// save writes what has changed.
func (c *Cursor) save(ctx context.Context) error {
	c.store.mu.Lock()
	cycle, cycleDirty := c.cycle, c.cycleDirty
	c.cycleDirty = false
	dirty := map[int]Progress{}
	for i := range c.regions {
		if r := &c.regions[i]; r.dirty {
			dirty[i], r.dirty = r.Progress, false
		}
	}
	c.store.mu.Unlock()
	if !cycleDirty && len(dirty) == 0 {
		return nil
	}
	err := c.write(ctx, cycle, dirty)
	if err != nil {
		c.store.mu.Lock()
		defer c.store.mu.Unlock()
		c.cycleDirty = true
		for i := range dirty {
			c.regions[i].dirty = true
		}
		return fmt.Errorf("storing progress: %w", err)
	}
	return nil
}

func (c *Cursor) write(ctx context.Context, cycle Cycle, regions map[int]Progress) error {
	batch, err := c.store.ds.Batch(ctx)
	if err != nil {
		return err
	}
	errs := []error{checksum.PutJSON(ctx, batch, c.cycleKey(), cycle)}
	for i, progress := range regions {
		errs = append(errs, checksum.PutJSON(ctx, batch, c.regionKey(i), progress))
	}
	if err := errors.Join(errs...); err != nil {
		return err
	}
	if err := batch.Commit(ctx); err != nil {
		return err
	}
	return c.store.ds.Sync(ctx, datastore.RawKey(c.prefix))
}

// State returns a copy of the progress.
func (c *Cursor) State() *State {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	state := &State{c.cycle, c.regions, c.store.manifest.Adopted}
	for i := range state.Regions {
		state.Regions[i].Kept = c.store.manifest.Counts.Kept[i]
		state.Regions[i].Passing = c.store.manifest.Counts.Passing[i]
	}
	return state
}

// update changes the cursor under the lock and has it saved.
func (c *Cursor) update(change func()) {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	change()
	c.store.upkeepDue.Raise()
	c.store.changed.Notify()
}

// SetTTL notes the record lifetime that the destination stated.
func (c *Cursor) SetTTL(ttl time.Duration) {
	c.update(func() {
		c.cycleDirty = c.cycleDirty || c.cycle.TTL != ttl
		c.cycle.TTL = ttl
	})
}

// Hide marks the destination as a helper.
func (c *Cursor) Hide() {
	c.update(func() { c.cycle.Hidden, c.cycleDirty = true, c.cycleDirty || !c.cycle.Hidden })
}

// ShiftTimes keeps ages true after the wall clock was set by offset.
func (c *Cursor) ShiftTimes(offset time.Duration) {
	c.update(func() {
		c.cycle.Start, c.cycleDirty = c.cycle.Start.Add(offset), true
		for i := range c.regions {
			r := &c.regions[i]
			for _, t := range []*time.Time{&r.SweptAt, &r.DeliveredAt} {
				if !t.IsZero() {
					*t, r.dirty = t.Add(offset), true
				}
			}
		}
	})
}
