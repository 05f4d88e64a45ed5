package index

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
	pacer  pacer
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
	// maxLookups are made at a time, which takes about one stretch.
	maxLookups = 128
)

// ErrReset ends a walk during which the index was set aside.
var ErrReset = errors.New("the key index was reset during the walk")

// BeginWalk starts a comparison that holds and writes keys in batches of batchSize.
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
	unknown, err := w.dropKnown(ctx, w.held)
	if err != nil {
		return err
	}
	// New keys are stamped in the order of the walk, which keeps a DAG together.
	slices.SortFunc(unknown, func(a, b heldKey) int { return a.offset - b.offset })
	for batch := range slices.Chunk(unknown, w.batchSize) {
		requests := make([]request, len(batch))
		for i, held := range batch {
			requests[i] = request{w.key(held), Keep}
		}
		if err := w.locked(func() error { return w.store.apply(ctx, requests, nil) }); err != nil {
			return err
		}
	}
	return nil
}

// dropKnown marks the keys that are kept already, and returns the others in place.
func (w *Walk) dropKnown(ctx context.Context, keys []heldKey) ([]heldKey, error) {
	slices.SortFunc(keys, func(a, b heldKey) int { return cmp.Compare(a.position, b.position) })
	unknown, found := keys[:0], make([]located, 0, maxLookups)
	for batch := range slices.Chunk(keys, min(w.batchSize, maxLookups)) {
		found = found[:0]
		for _, held := range batch {
			found = append(found, unlocated(w.key(held)))
		}
		var took time.Duration
		err := w.locked(func() error {
			began := time.Now()
			if err := w.store.find(ctx, w.store.runs, found); err != nil {
				return err
			}
			for i, f := range found {
				if f.Flags&Kept != 0 {
					f.run.markSeen(f.ordinal)
				} else {
					unknown = append(unknown, batch[i])
				}
			}
			took = time.Since(began)
			return nil
		})
		if err != nil {
			return nil, err
		}
		w.pacer.rest(ctx, took)
	}
	return unknown, nil
}

// locked calls use under writeMu, unless the index has been reset.
func (w *Walk) locked(use func() error) error {
	w.store.writeMu.Lock()
	defer w.store.writeMu.Unlock()
	if w.store.resets != w.resets {
		return ErrReset
	}
	return use()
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
	return w.locked(func() error {
		if !s.manifest.Rebuilding {
			return nil
		}
		next := s.manifest
		next.Rebuilding = false
		return s.commit(ctx, next, s.runs, nil, nil)
	})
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
