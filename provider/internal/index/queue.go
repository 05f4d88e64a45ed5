package index

import (
	"context"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// queue counts the keys of a region that a destination has yet to confirm.
type queue struct {
	length int64
	// The last claim covers the sequence numbers through claimed, and leaves unclaimed keys.
	claimed   uint64
	unclaimed int64
}

// Claim returns the present state of the index, through whose Seq the queues of
// the given regions are about to be sent or cleared.
func (c *Cursor) Claim(regions []int) *Snapshot {
	c.index.mu.Lock()
	defer c.index.mu.Unlock()
	snapshot := c.index.snapshotLocked(c.view)
	for _, region := range regions {
		c.queues[region].claimed, c.queues[region].unclaimed = snapshot.Seq, 0
	}
	return snapshot
}

// Snapshot returns the present state of the index, as the destination sees it.
func (c *Cursor) Snapshot() *Snapshot { return c.Claim(nil) }

// Audience is the destination alone. It is empty if the destination has no view.
func (c *Cursor) Audience() Audience { return 1 << c.view &^ 1 }

// In reports whether the destination is among an audience.
func (c *Cursor) In(audience Audience) bool { return audience.has(c.view) }

// Standing returns the standing of an entry for the destination.
func (c *Cursor) Standing(e *Entry) progress.Standing { return e.in(c.view) }

// Count fills in the present counts.
func (c *Cursor) Count(into *progress.Counts) {
	x := c.index
	x.mu.Lock()
	defer x.mu.Unlock()
	into.Seq, into.Removed, into.Adoption, into.AdoptedNow = x.manifest.Seq, x.manifest.Removed, x.manifest.Adopted, x.adoptedNow
	into.Accepted, into.Indexing = x.accepted.Load(), x.journalNext.Load() < x.journal.end.Load()
	counts := x.manifest.viewCounts(c.view)
	for i := range into.Regions {
		kept, passing := counts.Kept[i], counts.Passing[i]
		into.Regions[i] = progress.Count{Kept: kept, Passing: passing, Queued: c.queues[i].length, Adopted: kept + passing - counts.Numbered[i]}
	}
}

// tally keeps the queue lengths exact as entries change.
func (c *Cursor) tally(changes []change) {
	for i := range changes {
		from, to := changes[i].from.in(c.view), changes[i].to.in(c.view)
		region := changes[i].to.Position.Region()
		q, delivered := &c.queues[region], c.progress.Regions[region].Delivered
		q.length += liveAfter(to, delivered) - liveAfter(from, delivered)
		covered := max(q.claimed, delivered)
		q.unclaimed += liveAfter(to, covered) - liveAfter(from, covered)
	}
}

func liveAfter(s progress.Standing, seq uint64) int64 {
	if s.Live() && s.Seq > seq {
		return 1
	}
	return 0
}

// countQueues finds the queue lengths at start, reading only pages with keys
// newer than some progress. The caller holds writeMu.
func (x *Index) countQueues(ctx context.Context) error {
	for region := range keyspace.Regions {
		lengths, delivered := make([]int64, len(x.cursors)), make([]uint64, len(x.cursors))
		oldest := x.manifest.Seq
		x.mu.Lock()
		for i, c := range x.cursors {
			if delivered[i] = c.progress.Regions[region].Delivered; delivered[i] == 0 {
				lengths[i] = x.manifest.viewCounts(c.view).Numbered[region]
			} else {
				oldest = min(oldest, delivered[i])
			}
		}
		x.mu.Unlock()
		err := x.scan(ctx, x.runs, scope{within: keyspace.Region(region), from: oldest + 1}, func(found *located) error {
			for i, c := range x.cursors {
				if delivered[i] != 0 {
					lengths[i] += liveAfter(found.in(c.view), delivered[i])
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		x.mu.Lock()
		for i, c := range x.cursors {
			c.queues[region].length = lengths[i]
		}
		x.mu.Unlock()
	}
	return nil
}
