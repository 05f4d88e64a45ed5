package index

import (
	"context"
	"slices"

	"github.com/ipfs/go-datastore"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// Op is what a request asks for a key. The values are stored in the journal.
type Op uint8

const (
	// Keep keeps a key, and queues it unless it has been sent or queued as a kept one.
	Keep Op = 1
	// Force queues a key that is asked for by name, and keeps it.
	Force Op = 2
	// Once queues a key that is asked for by name.
	Once Op = 3
	// Adopt keeps a new key without queueing it.
	Adopt Op = 4
	// Renew queues a key and keeps it.
	Renew Op = 5
)

type request struct {
	keyspace.Key
	op       Op
	audience Audience
}

func (op Op) applyTo(s progress.Standing, seq uint64) progress.Standing {
	switch {
	case op == Force:
		s.Seq, s.Flags = seq, progress.Kept|progress.Asked
	case op == Once:
		s.Seq, s.Flags = seq, s.Flags|progress.Asked
	case op == Adopt && s.Seq == 0:
		s.Flags |= progress.Kept
	case op == Renew || !s.Kept():
		s.Seq, s.Flags = seq, s.Flags|progress.Kept
	}
	return s
}

// leftToSweep reports whether a kept key was adopted or cleared from a queue, and
// so may never have been sent to one of the audience.
func (x *Index) leftToSweep(e *Entry, audience Audience) bool {
	if !e.combined().Kept() {
		return false
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	return slices.ContainsFunc(x.cursors, func(c *Cursor) bool {
		s, r := e.in(c.view), &c.progress.Regions[e.Position.Region()]
		return audience.has(c.view) && s.Kept() && (s.Seq == 0 || r.Skipped(s.Seq) && s.Seq > r.Swept)
	})
}

// change replaces a key's entry.
type change struct{ from, to Entry }

func (x *Index) nextSeq() uint64 { return max(x.manifest.Seq+1, progress.SeqAt(x.Clock.Now())) }

// apply moves requests into the index, and deletes the spent journal chunks in
// the same write. The caller holds writeMu.
func (x *Index) apply(ctx context.Context, requests []request, spent []datastore.Key) error {
	slices.SortFunc(requests, func(a, b request) int { return keyspace.Compare(a.Key, b.Key) })
	found := make([]located, len(requests))
	for i, r := range requests {
		found[i].Key = r.Key
	}
	if err := x.find(ctx, x.runs, found, true); err != nil {
		return err
	}

	seq := x.nextSeq()
	var changes []change
	for i := 0; i < len(requests); {
		old := &found[i]
		updated := old.Entry
		for ; i < len(requests) && keyspace.Compare(requests[i].Key, old.Key) == 0; i++ {
			updated = x.applyRequest(updated, requests[i], seq)
			// A key that is added during a walk stays, whether or not the walk meets it.
			if requests[i].op != Once {
				x.markSeen(old, requests[i].audience)
			}
		}
		if updated.differs(&old.Entry) {
			if changes == nil {
				changes = make([]change, 0, len(requests)-i+1)
			}
			changes = append(changes, change{old.Entry, updated})
		}
	}
	return x.commitChanges(ctx, changes, seq, spent)
}

func (x *Index) applyRequest(e Entry, r request, seq uint64) Entry {
	if r.op == Keep && x.leftToSweep(&e, r.audience) {
		r.op = Renew
	}
	return e.changed(len(x.manifest.Views), func(view int, s progress.Standing) progress.Standing {
		if r.audience.has(view) {
			return r.op.applyTo(s, seq)
		}
		return s
	})
}

// commitChanges stores sorted changes as a new run. The caller holds writeMu.
func (x *Index) commitChanges(ctx context.Context, changes []change, seq uint64, spent []datastore.Key) error {
	if len(changes) == 0 && len(spent) == 0 {
		return nil
	}
	added, err := x.writeRun(ctx, func(add func(*Entry) error) error {
		for i := range changes {
			if err := add(&changes[i].to); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	next, adopted := x.manifest, false
	next.count(changes)
	for i := range changes {
		next.Seq = seq
		for view := range max(1, len(next.Views)) {
			from, to := changes[i].from.in(view), changes[i].to.in(view)
			if from.Live() && !to.Live() {
				next.Removed = seq
			}
			adopted = adopted || to.Live() && to.Seq == 0 && !from.Live()
		}
	}
	if adopted {
		// Adopted keys have no number, so a mirror finds them only by comparing all.
		next.Removed = seq
		// Each adoption has a time of its own, by which destinations tell them apart.
		if next.Adopted = x.Clock.Now(); !next.Adopted.After(x.manifest.Adopted) {
			next.Adopted = x.manifest.Adopted.Add(1)
		}
	}
	err = x.commit(ctx, next, slices.Concat(x.runs, added), spent, func() {
		x.adoptedNow = x.adoptedNow || adopted
		for _, cursor := range x.cursors {
			cursor.tally(changes)
		}
	})
	if err == nil {
		x.startMerges()
	}
	return err
}
