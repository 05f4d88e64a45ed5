package index

import (
	"context"
	"slices"
	"time"

	"github.com/ipfs/go-datastore"

	"herald/provider/internal/keyspace"
)

// Op is what a request asks for a key. The values are stored in the journal.
type Op uint8

const (
	// Keep keeps a key, and queues it unless it has been sent or queued as a kept one.
	Keep Op = 1
	// Force queues a key and keeps it.
	Force Op = 2
	// Once queues a key.
	Once Op = 3
	// Adopt keeps a key without queueing it.
	Adopt Op = 4
)

type request struct {
	keyspace.Key
	op Op
}

func (op Op) applyTo(e Entry, stamp uint64) Entry {
	switch {
	case op == Force:
		e.Stamp, e.Flags = stamp, Kept|Asked
	case op == Once:
		e.Stamp, e.Flags = stamp, e.Flags|Asked
	case op == Keep && e.Flags&Kept == 0:
		e.Stamp, e.Flags = stamp, e.Flags|Kept
	case op == Adopt:
		e.Flags |= Kept
	}
	return e
}

// leftToSweep reports whether a kept key was adopted or cleared from a queue, and
// so may never have been sent.
func (s *Store) leftToSweep(e Entry) bool {
	if e.Flags&Kept == 0 {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return e.Stamp == 0 || slices.ContainsFunc(s.cursors, func(c *Cursor) bool {
		r := &c.regions[e.Position.Region()]
		return r.Skipped(e.Stamp) && e.Stamp > r.Swept
	})
}

// change replaces a key's entry.
type change struct{ from, to Entry }

// A stamp is the time in ticks, raised where needed so that stamps only grow.
const stampTick = 100 * time.Millisecond

var stampEpoch = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

// StampTime returns about when a stamp was given.
func StampTime(stamp uint64) time.Time { return stampEpoch.Add(time.Duration(stamp) * stampTick) }

func (s *Store) nextStamp() uint64 {
	return max(s.manifest.Stamp+1, uint64(max(0, s.now().Sub(stampEpoch)/stampTick)))
}

// apply moves requests into the index, and deletes the spent journal chunks in
// the same write. The caller holds writeMu.
func (s *Store) apply(ctx context.Context, requests []request, spent []datastore.Key) error {
	slices.SortFunc(requests, func(a, b request) int { return keyspace.Compare(a.Key, b.Key) })
	found := make([]located, len(requests))
	for i, r := range requests {
		found[i] = unlocated(r.Key)
	}
	if err := s.find(ctx, s.runs, found); err != nil {
		return err
	}

	stamp := s.nextStamp()
	var changes []change
	for i := 0; i < len(requests); {
		old := found[i]
		updated := old.Entry
		for ; i < len(requests) && keyspace.Compare(requests[i].Key, old.Key) == 0; i++ {
			op := requests[i].op
			if op == Keep && s.leftToSweep(updated) {
				updated.Stamp = stamp
			}
			updated = op.applyTo(updated, stamp)
		}
		if old.run != nil {
			// A key that is added during a walk stays, whether or not the walk meets it.
			old.run.markSeen(old.ordinal)
		}
		if updated.Stamp != old.Stamp || updated.Flags != old.Flags {
			if changes == nil {
				changes = make([]change, 0, len(requests)-i+1)
			}
			changes = append(changes, change{old.Entry, updated})
		}
	}
	return s.commitChanges(ctx, changes, stamp, spent)
}

// commitChanges stores sorted changes as a new run. The caller holds writeMu.
func (s *Store) commitChanges(ctx context.Context, changes []change, stamp uint64, spent []datastore.Key) error {
	if len(changes) == 0 && len(spent) == 0 {
		return nil
	}
	added, err := s.writeRun(ctx, func(add func(Entry) error) error {
		for _, c := range changes {
			if err := add(c.to); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	next, now := s.manifest, s.now()
	for _, c := range changes {
		next.Stamp = stamp
		next.Counts.add(c.from, -1)
		next.Counts.add(c.to, +1)
		if !c.to.Live() {
			next.Removed = stamp
		} else if c.to.Stamp == 0 && !c.from.Live() {
			next.Adopted = now
		}
	}
	err = s.commit(ctx, next, slices.Concat(s.runs, added), spent, func() {
		for _, cursor := range s.cursors {
			cursor.tally(changes)
		}
	})
	if err == nil {
		s.startMerges()
	}
	return err
}
