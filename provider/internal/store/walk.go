package store

import (
	"cmp"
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
	store     *Store
	resets    int
	batchSize int
	// held are up to limit keys that are yet to be looked up, and hashes their
	// length-prefixed bytes.
	held   []heldKey
	hashes []byte
	limit  int
}

type heldKey struct {
	position keyspace.Position
	offset   int
}

const (
	// Keys come in no order, so each look-up of those held reads most pages.
	// Holding a sixteenth of the index keeps that cheap. Past maxHeldBatches,
	// memory stays flat and the cost nears one page a key.
	heldShare      = 16
	maxHeldBatches = 4
	// maxLookups is how many pages, at worst, new keys wait for.
	maxLookups = 2048
)

// ErrReset ends a walk during which the index was set aside.
var ErrReset = errors.New("the key index was reset during the walk")

// BeginWalk starts a comparison that reads and writes batchSize keys at a time.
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
	batches := min(max(1, int(s.manifest.Counts.live())/heldShare/batchSize), maxHeldBatches)
	return &Walk{store: s, resets: s.resets, batchSize: batchSize, limit: batches * batchSize}
}

// Add keeps a key, and queues it if it is new.
func (w *Walk) Add(ctx context.Context, key multihash.Multihash) error {
	if w.held == nil && w.limit > w.batchSize { // growing would leave as much again in garbage
		w.held, w.hashes = make([]heldKey, 0, w.limit), make([]byte, 0, w.limit*(1+len(key)))
	}
	w.held = append(w.held, heldKey{keyspace.Locate(key), len(w.hashes)})
	w.hashes = append(append(w.hashes, byte(len(key))), key...)
	if len(w.held) < w.limit {
		return nil
	}
	return w.Flush(ctx)
}

func (w *Walk) key(held heldKey) keyspace.Key {
	hash, _, _ := cutKey(w.hashes[held.offset:])
	return keyspace.Key{Position: held.position, Hash: hash}
}

// Flush stores the keys that Add still holds.
func (w *Walk) Flush(ctx context.Context) error {
	defer func() { w.held, w.hashes = w.held[:0], w.hashes[:0] }()
	s := w.store
	slices.SortFunc(w.held, func(a, b heldKey) int { return cmp.Compare(a.position, b.position) })
	unknown := w.held[:0]
	var found []located
	err := w.inBatches(w.held, min(w.batchSize, maxLookups), func(batch []heldKey) error {
		found = slices.Grow(found[:0], len(batch))
		for _, held := range batch {
			found = append(found, unlocated(w.key(held)))
		}
		if err := s.find(ctx, s.runs, found); err != nil {
			return err
		}
		for i, f := range found {
			if f.Flags&Kept != 0 {
				f.run.markSeen(f.ordinal)
			} else {
				unknown = append(unknown, batch[i])
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	// New keys are stamped in the order of the walk, which keeps a DAG together.
	slices.SortFunc(unknown, func(a, b heldKey) int { return a.offset - b.offset })
	return w.inBatches(unknown, w.batchSize, func(batch []heldKey) error {
		requests := make([]request, len(batch))
		for i, held := range batch {
			requests[i] = request{w.key(held), Keep}
		}
		return s.apply(ctx, requests, nil)
	})
}

// inBatches holds writeMu for one batch at a time.
func (w *Walk) inBatches(keys []heldKey, size int, use func([]heldKey) error) error {
	for batch := range slices.Chunk(keys, size) {
		w.store.writeMu.Lock()
		err := ErrReset
		if w.store.resets == w.resets {
			err = use(batch)
		}
		w.store.writeMu.Unlock()
		if err != nil {
			return err
		}
	}
	return nil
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
		return ErrReset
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
	w.store.startMerges()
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
		return 0, ErrReset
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
