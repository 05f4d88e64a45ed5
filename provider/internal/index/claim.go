package index

import (
	"context"
	"time"

	"herald/provider/internal/keyspace"
)

// Claim is a worker's hold on the queued keys, or on the sweep, of some
// regions. A region can have one claim of each kind. Release without Confirm
// leaves its keys due.
type Claim struct {
	*Snapshot
	cursor    *Cursor
	sweep     bool
	began     time.Time
	regions   []int
	delivered []uint64
}

// ClaimQueue takes the keys now queued in the given regions.
func (c *Cursor) ClaimQueue(regions []int) *Claim { return c.claim(regions, false) }

// ClaimSweep takes the kept keys of the given regions, less those queued.
func (c *Cursor) ClaimSweep(regions []int) *Claim { return c.claim(regions, true) }

func (c *Cursor) claim(regions []int, sweep bool) *Claim {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	claim := &Claim{Snapshot: c.store.snapshotLocked(), cursor: c, sweep: sweep, began: c.store.now(), regions: regions}
	for _, region := range regions {
		r := &c.regions[region]
		claim.delivered = append(claim.delivered, r.Delivered)
		if sweep {
			r.holdersSince = 0
		} else {
			r.claimed, r.later = claim.Stamp, 0
		}
	}
	return claim
}

// EachKey visits the claimed keys, region by region, in keyspace order.
func (c *Claim) EachKey(ctx context.Context, visit func(keyspace.Key) error) error {
	for i, region := range c.regions {
		from := c.delivered[i] + 1
		if c.sweep {
			from = 0
		}
		err := c.Each(ctx, keyspace.Region(region), from, func(e Entry) error {
			if c.sweep && (e.Flags&Kept == 0 || e.Stamp > c.delivered[i]) {
				return nil
			}
			return visit(e.Key)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Confirm ends the claim with receipts. holders gives, by region, the fewest
// for any key, and lacks a region in which nothing was sent.
func (c *Claim) Confirm(holders map[int]int) {
	defer c.Release()
	c.cursor.update(func() {
		for i, region := range c.regions {
			r := &c.cursor.regions[region]
			r.dirty = true
			if c.sweep {
				r.SweptAt, r.Swept = c.began, c.delivered[i]
			} else {
				r.Delivered, r.DeliveredAt, r.DeliveredAfter = max(r.Delivered, c.Stamp), c.began, c.delivered[i]
				r.Queued = r.later
			}
			if fewest, sent := holders[region]; sent && c.sweep {
				r.Holders = fewer(r.holdersSince, fewest)
			} else if sent {
				r.Holders, r.holdersSince = fewer(r.Holders, fewest), fewer(r.holdersSince, fewest)
			}
		}
	})
}

// fewer takes 0 for no count yet.
func fewer(known, holders int) int {
	if known == 0 {
		return holders
	}
	return min(known, holders)
}

// PassOver counts the given regions as swept, if they have nothing to sweep.
func (c *Cursor) PassOver(regions []int) {
	c.update(func() {
		counts := &c.store.manifest.Counts
		for _, i := range regions {
			r := &c.regions[i]
			if r.Kept, r.Passing = counts.Kept[i], counts.Passing[i]; !r.Sweepable() {
				r.SweptAt, r.Swept, r.dirty = c.store.now(), r.Delivered, true
				if r.Passing == 0 {
					r.Holders = 0
				}
			}
		}
	})
}
