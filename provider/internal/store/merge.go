package store

import (
	"context"
	"slices"
	"time"

	"github.com/ipfs/go-datastore"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/signal"
)

const (
	// mergeRatio merges a run with the newer ones once they reach a third of its
	// size: a key is rewritten some ten times on the way to 100 million, and a
	// look-up reads about four large runs.
	mergeRatio = 3
	// maxWaste is the share of shadowed entries and tombstones that starts a
	// merge of all runs.
	maxWaste = 0.25
	// mergeRetryDelay is long, because the merge may be what fills the disk.
	mergeRetryDelay = 5 * time.Minute

	scrapPrefix = "/scrap"
)

// startMerge merges the newest runs in the background if that is due. A long
// merge leaves newer runs free to merge among themselves. The caller holds writeMu.
func (s *Store) startMerge() {
	free, total := len(s.runs), 0
	for free > 0 && !s.runs[free-1].merging && s.runs[free-1].seen == nil {
		free--
		total += s.runs[free].entries
	}
	if len(s.runs)-free < 2 || s.closing {
		return
	}
	first := len(s.runs) - 1
	for size := s.runs[first].entries; first > free && s.runs[first-1].entries <= mergeRatio*size; {
		first--
		size += s.runs[first].entries
	}
	if free == 0 && float64(total) > (1+maxWaste)*float64(s.manifest.Counts.live()) {
		first = 0
	}
	if first == len(s.runs)-1 {
		return
	}
	inputs, held := s.runs[first:], s.Snapshot()
	for _, r := range inputs {
		r.merging = true
	}
	s.background.Go(func() {
		err := s.merge(s.ctx, inputs, first == 0)
		held.Release()
		s.noteResult(taskMerge, err)
		if err != nil && signal.Sleep(s.ctx, mergeRetryDelay) {
			s.writeMu.Lock()
			defer s.writeMu.Unlock()
			s.startMerge()
		}
	})
}

func (s *Store) merge(ctx context.Context, inputs []*run, oldest bool) error {
	merged, err := s.writeRun(ctx, func(add func(Entry) error) error {
		return s.scan(ctx, inputs, keyspace.Prefix{}, 0, func(found located) error {
			if oldest && !found.Live() {
				return nil
			}
			return add(found.Entry)
		})
	})

	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	defer s.changed.Notify()
	for _, r := range inputs {
		r.merging = false
	}
	if err != nil {
		return err
	}
	at := slices.Index(s.runs, inputs[0])
	if at < 0 { // the index was reset meanwhile
		s.scrap(merged...)
		return nil
	}
	if err := s.commit(ctx, s.manifest, slices.Concat(s.runs[:at], merged, s.runs[at+len(inputs):]), nil, nil); err != nil {
		return err
	}
	s.startMerge()
	return nil
}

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
