package index

import (
	"context"
	"errors"
	"slices"

	"github.com/ipfs/go-datastore"
)

// asidePrefix holds damaged values, for whoever wants to look at them.
var asidePrefix = datastore.RawKey("/aside")

// noteDamage has the upkeep loop set the index aside.
func (x *Index) noteDamage(r *run, cause error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if slices.Contains(x.runs, r) {
		x.damage = cause
		x.upkeepDue.Raise()
	}
}

func (x *Index) mendDamage(ctx context.Context) error {
	x.mu.Lock()
	cause := x.damage
	x.mu.Unlock()
	if cause == nil {
		return nil
	}
	x.writeMu.Lock()
	defer x.writeMu.Unlock()
	return x.setAside(ctx, cause)
}

// setAside starts an empty index. The old manifest is copied and its runs are
// left in place. The caller holds writeMu.
func (x *Index) setAside(ctx context.Context, cause error) error {
	aside := numberedKey(asidePrefix.String()+"/manifest", uint64(x.Clock.Now().UnixMicro()))
	old, err := x.ds.Get(ctx, manifestKey)
	if err != nil && !errors.Is(err, datastore.ErrNotFound) {
		return err
	}
	if err := x.ds.Put(ctx, aside, old); err != nil {
		return err
	}
	x.lastRunID.Store(max(x.lastRunID.Load(), uint64(max(0, x.Clock.Now().UnixMicro()))))
	x.mu.Lock()
	runs := x.runs
	x.runs = nil // so that commit does not retire them
	x.mu.Unlock()
	if err := x.reset(ctx, nil); err != nil {
		x.mu.Lock()
		x.runs = runs
		x.mu.Unlock()
		return err
	}
	log.Errorf("the provider's key index is damaged (%v). It was set aside as %s and is being rebuilt from the strategy; "+
		"keys queued by name that the strategy does not yield must be provided again", cause, aside)
	x.rebuildDue.Raise()
	return nil
}

// reset empties the index. The caller holds writeMu.
func (x *Index) reset(ctx context.Context, spent []datastore.Key) error {
	seq := x.nextSeq()
	empty := manifest{Seq: seq, Removed: seq, Rebuilding: true, Transient: x.manifest.Transient, Views: slices.Clone(x.manifest.Views)}
	for i := range empty.Views {
		empty.Views[i].Counts = nil
	}
	return x.commit(ctx, empty, nil, spent, func() {
		x.damage, x.discarded = nil, false
		x.resets++
		for _, cursor := range x.cursors {
			clear(cursor.queues[:])
		}
	})
}

// discard forgets the keys, queue and progress of earlier runs.
func (x *Index) discard(ctx context.Context) error {
	progress, err := listKeys(ctx, x.ds, progressPrefix)
	if err != nil {
		return err
	}
	journal, err := listKeys(ctx, x.ds, journalPrefix)
	if err != nil {
		return err
	}
	if err := x.reset(ctx, journal); err != nil {
		return err
	}
	x.discarded = true
	return x.deleteKeys(ctx, progress)
}
