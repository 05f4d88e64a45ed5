package index

import (
	"context"
	"errors"
	"slices"

	"github.com/ipfs/go-datastore"
)

const obsoletePrefix = "/scrap"

// obsoleteKey marks a run whose pages are to be deleted unless the manifest names it.
func obsoleteKey(id uint64) datastore.Key { return numberedKey(obsoletePrefix, id) }

func (x *Index) retire(runs ...*run) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, r := range runs {
		r.retired = true
		x.collectLocked(r)
	}
}

func (x *Index) collectLocked(r *run) {
	if r.retired && r.readers == 0 {
		x.obsolete = append(x.obsolete, r.id)
		x.upkeepDue.Raise()
	}
}

// findObsolete lists what an earlier process left half written or half deleted.
func (x *Index) findObsolete(ctx context.Context) error {
	ids, err := listNumbers(ctx, x.ds, obsoletePrefix)
	for _, id := range ids {
		x.lastRunID.Store(max(id, x.lastRunID.Load()))
		if !slices.Contains(x.manifest.Runs, id) {
			x.obsolete = append(x.obsolete, id)
		}
	}
	return err
}

// deleteObsolete deletes the runs that nothing reads any more.
func (x *Index) deleteObsolete(ctx context.Context) error {
	x.mu.Lock()
	ids := x.obsolete
	x.obsolete = nil
	x.mu.Unlock()
	for i, id := range ids {
		if err := x.deleteRun(ctx, id); err != nil {
			x.mu.Lock()
			x.obsolete = append(x.obsolete, ids[i:]...)
			x.mu.Unlock()
			return err
		}
	}
	return nil
}

func (x *Index) deleteRun(ctx context.Context, id uint64) error {
	keys, err := listKeys(ctx, x.ds, runPrefix(id))
	if err != nil {
		return err
	}
	return x.deleteKeys(ctx, append(keys, obsoleteKey(id)))
}

func (x *Index) deleteKeys(ctx context.Context, keys []datastore.Key) error {
	for chunk := range slices.Chunk(keys, 4096) {
		if err := ctx.Err(); err != nil {
			return err
		}
		err := x.writeBatch(ctx, "", func(batch datastore.Write) (err error) {
			for _, key := range chunk {
				err = errors.Join(err, batch.Delete(ctx, key))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
