package index

import (
	"context"
	"slices"
	"time"

	"herald/internal/signal"
	"herald/provider/internal/keyspace"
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
)

// startMerges starts the merges that are due. Each stretch of free runs is
// looked at, or steady intake would strand those behind a merge under way. The
// caller holds writeMu.
func (s *Store) startMerges() {
	if s.closing {
		return
	}
	for begin := 0; begin < len(s.runs); {
		end := begin
		for end < len(s.runs) && s.runs[end].free() {
			end++
		}
		stretch := s.runs[begin:end]
		begin = end + 1
		inputs := dueForMerge(stretch)
		if len(stretch) == len(s.runs) && s.wasteful() {
			inputs = stretch
		}
		if len(inputs) > 1 {
			s.startMerge(inputs)
		}
	}
}

// dueForMerge returns the oldest run that the newer ones have outgrown, and those.
func dueForMerge(runs []*run) (due []*run) {
	newer := 0
	for i, r := range slices.Backward(runs) {
		if r.entries <= mergeRatio*newer {
			due = runs[i:]
		}
		newer += r.entries
	}
	return due
}

func (s *Store) wasteful() bool {
	entries := 0
	for _, r := range s.runs {
		entries += r.entries
	}
	return float64(entries) > (1+maxWaste)*float64(s.manifest.Counts.live())
}

func (s *Store) startMerge(inputs []*run) {
	oldest, held := inputs[0] == s.runs[0], s.Snapshot()
	for _, r := range inputs {
		r.merging = true
	}
	s.background.Go(func() {
		err := s.merge(s.ctx, inputs, oldest)
		held.Release()
		s.noteResult(taskMerge, err)
		if err != nil && signal.Sleep(s.ctx, mergeRetryDelay) {
			s.writeMu.Lock()
			defer s.writeMu.Unlock()
			for _, r := range inputs {
				r.resting = false
			}
			s.startMerges()
		}
	})
}

func (s *Store) merge(ctx context.Context, inputs []*run, oldest bool) (err error) {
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
	defer func() {
		for _, r := range inputs {
			r.merging, r.resting = false, err != nil
		}
	}()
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
	s.startMerges()
	return nil
}
