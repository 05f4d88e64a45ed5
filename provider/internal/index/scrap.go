package index

import (
	"context"
	"slices"

	"github.com/ipfs/go-datastore"
)

const scrapPrefix = "/scrap"

// scrapKey marks a run whose pages are to be deleted unless the manifest names it.
func scrapKey(id uint64) datastore.Key { return numberedKey(scrapPrefix, id) }

func (s *Store) scrap(runs ...*run) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range runs {
		r.retired = true
		s.collectLocked(r)
	}
}

func (s *Store) collectLocked(r *run) {
	if r.retired && r.readers == 0 {
		s.garbage = append(s.garbage, r.id)
		s.upkeepDue.Raise()
	}
}

// findScrap lists what an earlier process left half written or half deleted.
func (s *Store) findScrap(ctx context.Context) error {
	ids, err := listNumbers(ctx, s.ds, scrapPrefix)
	for _, id := range ids {
		s.lastRunID.Store(max(id, s.lastRunID.Load()))
		if !slices.Contains(s.manifest.Runs, id) {
			s.garbage = append(s.garbage, id)
		}
	}
	return err
}

// collectGarbage deletes the runs that nothing reads any more.
func (s *Store) collectGarbage(ctx context.Context) error {
	s.mu.Lock()
	ids := s.garbage
	s.garbage = nil
	s.mu.Unlock()
	for i, id := range ids {
		if err := s.deleteRun(ctx, id); err != nil {
			s.mu.Lock()
			s.garbage = append(s.garbage, ids[i:]...)
			s.mu.Unlock()
			return err
		}
	}
	return nil
}

func (s *Store) deleteRun(ctx context.Context, id uint64) error {
	keys, err := listKeys(ctx, s.ds, runPrefix(id))
	if err != nil {
		return err
	}
	return deleteKeys(ctx, s.ds, append(keys, scrapKey(id)))
}

func deleteKeys(ctx context.Context, ds datastore.Batching, keys []datastore.Key) error {
	for chunk := range slices.Chunk(keys, 4096) {
		if err := ctx.Err(); err != nil {
			return err
		}
		batch, err := ds.Batch(ctx)
		if err != nil {
			return err
		}
		for _, key := range chunk {
			if err := batch.Delete(ctx, key); err != nil {
				return err
			}
		}
		if err := batch.Commit(ctx); err != nil {
			return err
		}
	}
	return nil
}
