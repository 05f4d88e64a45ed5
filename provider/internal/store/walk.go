package store

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/provider/internal/keyspace"
)

// Walk compares the index with a stream of keys. It notes what it meets in a
// bit per entry, so that an unchanged set costs no write at all. The runs that
// it covers are not merged meanwhile. Only one may be open.
type Walk struct {
	store    *Store
	resets   int
	requests []request
	size     int
	arena    keyspace.Arena
}

var errReset = errors.New("the key index was reset during the walk")

// BeginWalk starts a comparison that holds batchSize keys at a time.
func (s *Store) BeginWalk(ctx context.Context, batchSize int) (*Walk, error) {
	if err := s.Drain(ctx); err != nil {
		return nil, err
	}
	for {
		changed := s.Changed()
		if w := s.tryWalk(batchSize); w != nil {
			return w, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (s *Store) tryWalk(batchSize int) *Walk {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if slices.ContainsFunc(s.runs, func(r *run) bool { return r.merging }) {
		return nil
	}
	for _, r := range s.runs {
		r.seen = make([]uint64, (r.entries+63)/64)
	}
	return &Walk{store: s, resets: s.resets, size: batchSize}
}

// Add keeps a key, and queues it if it is new.
func (w *Walk) Add(ctx context.Context, key multihash.Multihash) error {
	w.requests = append(w.requests, request{w.arena.Copy(keyspace.NewKey(key)), Keep})
	if len(w.requests) < w.size {
		return nil
	}
	return w.Flush(ctx)
}

// Flush stores the keys that Add still holds.
func (w *Walk) Flush(ctx context.Context) error {
	w.store.writeMu.Lock()
	defer w.store.writeMu.Unlock()
	if w.store.resets != w.resets {
		return errReset
	}
	err := w.store.apply(ctx, w.requests, nil)
	w.requests = w.requests[:0]
	return err
}

// Complete declares that the stream was whole, and removes what it lacked. A
// key asked for by name stays, no longer kept, while spare says so.
func (w *Walk) Complete(ctx context.Context, spare func(Entry) bool) error {
	if err := w.Flush(ctx); err != nil {
		return err
	}
	s := w.store
	err := s.rewrite(ctx, w.resets, func(found located) Flags {
		switch {
		case found.Flags&Kept != 0 && !found.run.unseen(found.ordinal):
			return found.Flags
		case found.Flags&Asked != 0 && spare(found.Entry):
			return Asked
		}
		return 0
	})
	if err != nil {
		return err
	}
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.resets != w.resets {
		return errReset
	}
	if !s.manifest.Rebuilding {
		return nil
	}
	next := s.manifest
	next.Rebuilding = false
	return s.commit(ctx, next, s.runs, nil, nil)
}

// End must follow every BeginWalk.
func (w *Walk) End() {
	w.store.writeMu.Lock()
	defer w.store.writeMu.Unlock()
	for _, r := range w.store.runs {
		r.seen = nil
	}
	w.store.startMerge()
}

// Expire removes the keys that are not kept, unless spare says otherwise.
func (s *Store) Expire(ctx context.Context, spare func(Entry) bool) error {
	s.writeMu.Lock()
	resets, passing := s.resets, s.manifest.Counts.Passing
	s.writeMu.Unlock()
	if passing == [keyspace.Regions]int64{} {
		return nil
	}
	return s.rewrite(ctx, resets, func(found located) Flags {
		if found.Flags&Kept != 0 || spare(found.Entry) {
			return found.Flags
		}
		return 0
	})
}

const (
	// A step of rewrite ends after this many changes or this long, so that
	// memory is bounded and new keys get their turn at the index.
	rewriteStepChanges = 1 << 15
	rewriteStepTime    = 100 * time.Millisecond
)

var errStepFull = errors.New("step is full")

// rewrite gives each live entry the flags that decide returns.
func (s *Store) rewrite(ctx context.Context, resets int, decide func(located) Flags) error {
	for region := 0; region < keyspace.Regions; {
		var err error
		if region, err = s.rewriteStep(ctx, resets, region, decide); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) rewriteStep(ctx context.Context, resets, region int, decide func(located) Flags) (next int, err error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.resets != resets {
		return 0, errReset
	}
	var changes []change
	var arena keyspace.Arena
	for began := time.Now(); region < keyspace.Regions && time.Since(began) < rewriteStepTime; region++ {
		err := s.scan(ctx, s.runs, keyspace.Region(region), 0, func(found located) error {
			if !found.Live() {
				return nil
			}
			if flags := decide(found); flags != found.Flags {
				found.Key = arena.Copy(found.Key)
				changes = append(changes, change{found.Entry, Entry{found.Key, found.Stamp, flags}})
			}
			if len(changes) == rewriteStepChanges {
				return errStepFull
			}
			return nil
		})
		if errors.Is(err, errStepFull) {
			break // the region is read again, less what this step changes
		}
		if err != nil {
			return 0, err
		}
	}
	return region, s.commitChanges(ctx, changes, s.nextStamp(), nil)
}
