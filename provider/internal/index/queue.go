package index

import (
	"context"

	"herald/provider/internal/keyspace"
)

// Clear empties the queue and returns its length. Kept keys go out with their
// region's next sweep.
func (c *Cursor) Clear() (cleared int64) {
	c.update(func() {
		for i := range c.regions {
			r := &c.regions[i]
			if r.Queued == 0 {
				continue
			}
			cleared += r.Queued
			// A sweep makes up for the kept keys that were cleared, but for no others.
			if r.SkippedThrough == 0 || r.SkippedThrough <= r.Swept && c.store.manifest.Counts.Passing[i] == 0 {
				r.SkippedAfter = r.Delivered
			}
			r.Delivered = c.store.manifest.Stamp
			r.SkippedThrough, r.Queued, r.later, r.dirty = r.Delivered, 0, 0, true
		}
	})
	return cleared
}

// tally keeps the queue lengths exact as entries change.
func (c *Cursor) tally(changes []change) {
	for _, change := range changes {
		r := &c.regions[change.to.Position.Region()]
		r.Queued += liveAfter(change.to, r.Delivered) - liveAfter(change.from, r.Delivered)
		covered := max(r.claimed, r.Delivered)
		r.later += liveAfter(change.to, covered) - liveAfter(change.from, covered)
	}
}

func liveAfter(e Entry, stamp uint64) int64 {
	if e.Live() && e.Stamp > stamp {
		return 1
	}
	return 0
}

// countQueues finds the queue lengths at start, reading only pages with keys
// newer than some progress. The caller holds writeMu.
func (s *Store) countQueues(ctx context.Context) error {
	for region := range keyspace.Regions {
		counts := make([]int64, len(s.cursors))
		delivered := make([]uint64, len(s.cursors))
		oldest := s.manifest.Stamp
		for i, c := range s.cursors {
			if delivered[i] = c.regions[region].Delivered; delivered[i] == 0 {
				counts[i] = s.manifest.Counts.Stamped[region]
			} else {
				oldest = min(oldest, delivered[i])
			}
		}
		err := s.scan(ctx, s.runs, keyspace.Region(region), oldest+1, func(found located) error {
			for i, stamp := range delivered {
				if stamp != 0 {
					counts[i] += liveAfter(found.Entry, stamp)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		s.mu.Lock()
		for i, c := range s.cursors {
			c.regions[region].Queued = counts[i]
		}
		s.mu.Unlock()
	}
	return nil
}
