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
func (s *Store) noteDamage(r *run, cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.Contains(s.runs, r) {
		s.damage = cause
		s.upkeepDue.Raise()
	}
}

func (s *Store) mendDamage(ctx context.Context) error {
	s.mu.Lock()
	cause := s.damage
	s.mu.Unlock()
	if cause == nil {
		return nil
	}
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	return s.setAside(ctx, cause)
}

// setAside starts an empty index. The old manifest is copied and its runs are
// left in place. The caller holds writeMu.
func (s *Store) setAside(ctx context.Context, cause error) error {
	aside := numberedKey(asidePrefix.String()+"/manifest", uint64(s.now().UnixMicro()))
	old, err := s.ds.Get(ctx, manifestKey)
	if err != nil && !errors.Is(err, datastore.ErrNotFound) {
		return err
	}
	if err := s.ds.Put(ctx, aside, old); err != nil {
		return err
	}
	s.lastRunID.Store(max(s.lastRunID.Load(), uint64(max(0, s.now().UnixMicro()))))
	s.mu.Lock()
	runs := s.runs
	s.runs = nil // so that commit does not scrap them
	s.mu.Unlock()
	if err := s.reset(ctx, nil); err != nil {
		s.mu.Lock()
		s.runs = runs
		s.mu.Unlock()
		return err
	}
	log.Errorf("the provider's key index is damaged (%v). It was set aside as %s and is being rebuilt from the strategy; "+
		"keys queued by name that the strategy does not yield must be provided again", cause, aside)
	s.rebuildDue.Raise()
	return nil
}

// reset empties the index. The caller holds writeMu.
func (s *Store) reset(ctx context.Context, spent []datastore.Key) error {
	stamp := s.nextStamp()
	return s.commit(ctx, manifest{Stamp: stamp, Removed: stamp, Rebuilding: true}, nil, spent, func() {
		s.damage = nil
		s.resets++
		for _, cursor := range s.cursors {
			for i := range cursor.regions {
				cursor.regions[i].Queued, cursor.regions[i].later = 0, 0
			}
		}
	})
}

// discard forgets the keys, queue and progress of earlier runs.
func (s *Store) discard(ctx context.Context) error {
	progress, err := listKeys(ctx, s.ds, progressPrefix)
	if err != nil {
		return err
	}
	journal, err := listKeys(ctx, s.ds, journalPrefix)
	if err != nil {
		return err
	}
	if err := s.reset(ctx, journal); err != nil {
		return err
	}
	return deleteKeys(ctx, s.ds, progress)
}
