package index

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// Walk compares the index with a stream of keys. It notes what it meets in a
// bit for each entry and strategy, so that an unchanged set costs no write at
// all. The runs that it covers are not merged meanwhile. Only one may be open.
type Walk struct {
	index     *Index
	resets    int
	batchSize int
	// held are up to limit keys that are yet to be looked up, and hashes has
	// the audience and the length-prefixed bytes of each.
	held   []heldKey
	hashes []byte
	limit  int
	pacer  pacer
	// runs had live keys when the walk began.
	runs    []*run
	live    int64
	digests *digests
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
func (x *Index) BeginWalk(ctx context.Context, batchSize int) (*Walk, error) {
	if err := x.Drain(ctx); err != nil {
		return nil, err
	}
	for {
		changed := x.Changed()
		if w := x.tryWalk(batchSize); w != nil {
			return w, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (x *Index) tryWalk(batchSize int) *Walk {
	x.writeMu.Lock()
	defer x.writeMu.Unlock()
	if slices.ContainsFunc(x.runs, func(r *run) bool { return r.merging }) {
		return nil
	}
	for _, r := range x.runs {
		r.seen = make([]uint64, (r.entries*len(x.audiences)+63)/64)
	}
	batches := min(max(1, int(x.manifest.live())/heldShare/batchSize), maxHeldBatches)
	return &Walk{index: x, resets: x.resets, batchSize: batchSize, limit: batches * batchSize, runs: x.runs, live: x.manifest.live()}
}

// markSeen notes that the strategies of an audience cover a key. The caller holds writeMu.
func (x *Index) markSeen(key *located, audience Audience) {
	for strategy, views := range x.audiences {
		if bit := key.ordinal*len(x.audiences) + strategy; key.run != nil && views&audience != 0 {
			key.run.seen[bit/64] |= 1 << (bit % 64)
		}
	}
}

// unseen reports whether the open walk has yet to meet a key under a strategy.
func (x *Index) unseen(key *located, strategy int) bool {
	bit := key.ordinal*len(x.audiences) + strategy
	return key.run != nil && key.run.seen[bit/64]&(1<<(bit%64)) == 0
}

// Add keeps a key for an audience, and queues it where it is new. In a
// transient index it only saves the key from removal.
func (w *Walk) Add(ctx context.Context, key multihash.Multihash, audience Audience) error {
	if audience = w.digests.toLookUp(key, audience, 1<<len(w.index.strategies)-1); audience == 0 {
		w.pacer.step(ctx) // the source's listing makes garbage too
		return nil
	}
	if w.held == nil && w.limit > w.batchSize { // growing would leave as much again in garbage
		w.held, w.hashes = make([]heldKey, 0, w.limit), make([]byte, 0, w.limit*(2+len(key)))
	}
	w.held = append(w.held, heldKey{keyspace.Locate(key), len(w.hashes)})
	w.hashes = append(append(binary.AppendVarint(w.hashes, int64(audience)), byte(len(key))), key...)
	if len(w.held) < w.limit {
		return nil
	}
	return w.Flush(ctx)
}

func (w *Walk) request(held heldKey) request {
	audience, width := binary.Varint(w.hashes[held.offset:])
	hash, _, _ := cutKey(w.hashes[held.offset+width:])
	return request{keyspace.Key{Position: held.position, Hash: hash}, Keep, Audience(audience)}
}

// Flush stores the keys that Add still holds.
func (w *Walk) Flush(ctx context.Context) error {
	defer func() { w.held, w.hashes = w.held[:0], w.hashes[:0] }()
	unknown, err := w.dropKnown(ctx, w.held)
	if err != nil {
		return err
	}
	// New keys are numbered in the order of the walk, which keeps a DAG together.
	slices.SortFunc(unknown, func(a, b heldKey) int { return a.offset - b.offset })
	for batch := range slices.Chunk(unknown, w.batchSize) {
		w.index.accepted.Add(1)
		requests := make([]request, len(batch))
		for i, held := range batch {
			requests[i] = w.request(held)
		}
		if err := w.locked(func() error { return w.index.apply(ctx, requests, nil) }); err != nil {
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
			found = append(found, located{Entry: Entry{Key: w.request(held).Key}})
		}
		var took time.Duration
		err := w.locked(func() error {
			began := time.Now()
			if err := w.index.find(ctx, w.index.runs, found, true); err != nil {
				return err
			}
			for i := range found {
				audience := w.request(batch[i]).audience
				w.index.markSeen(&found[i], audience)
				if w.index.manifest.Transient == 0 && !w.index.keptFor(&found[i].Entry, audience) {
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

func (x *Index) keptFor(e *Entry, audience Audience) bool {
	for view := range x.strategies {
		if audience.has(view) && !e.in(view).Kept() {
			return false
		}
	}
	return true
}

func (x *Index) keptForAny(e *Entry, audience Audience) bool {
	for view := range x.strategies {
		if audience.has(view) && e.in(view).Kept() {
			return true
		}
	}
	return false
}

// locked calls use under writeMu, unless the index has been reset.
func (w *Walk) locked(use func() error) error {
	w.index.writeMu.Lock()
	defer w.index.writeMu.Unlock()
	if w.index.resets != w.resets {
		return ErrReset
	}
	return use()
}

// Ending says what a walk's stream proves.
type Ending struct {
	// Whole is set if the stream lacked no key.
	Whole bool
	// Gone reports whether a key that the stream lacked is known to have left
	// one of Options.Strategies. It is not asked after a change of strategy:
	// then only the stream can show that a key is covered.
	Gone func(key multihash.Multihash, strategy int) bool
	// Needed reports whether a key that was asked for by name must stay.
	Needed func(*Entry) bool
}

// Finish removes the keys that are gone.
func (w *Walk) Finish(ctx context.Context, ending Ending) error {
	if err := w.Flush(ctx); err != nil {
		return err
	}
	x := w.index
	if err := x.rewrite(ctx, w.resets, func(found *located) Entry { return w.reconcile(found, ending) }); err != nil {
		return err
	}
	return w.locked(func() error {
		next := x.manifest
		next.Rebuilding, next.Views = next.Rebuilding && !ending.Whole && !next.New, slices.Clone(next.Views)
		for i := range next.Views {
			next.Views[i].Changed = false
		}
		next.Unchecked = next.Unchecked && !ending.Whole
		if next.Rebuilding == x.manifest.Rebuilding && next.Unchecked == x.manifest.Unchecked && slices.Equal(next.Views, x.manifest.Views) {
			return nil
		}
		return x.commit(ctx, next, x.runs, nil, nil)
	})
}

func (w *Walk) reconcile(found *located, ending Ending) Entry {
	x, same := w.index, w.digests.same(found.Hash)
	if same && len(x.audiences) == 1 && found.exceptions == "" && found.Kept() {
		return found.Entry
	}
	var asked, gone uint64 // by strategy, so that its views agree
	needed := lazily(func() bool { return ending.Needed(&found.Entry) })
	return found.changed(len(x.manifest.Views), func(view int, s progress.Standing) progress.Standing {
		if strategy := x.strategies[view]; s.Kept() && x.unseen(found, strategy) && (!same || !w.digests.audience.has(view)) {
			bit, changed := uint64(1)<<strategy, x.manifest.Views[view].Changed
			if !changed && asked&bit == 0 {
				if asked |= bit; ending.Gone(found.Hash, strategy) {
					gone |= bit
				}
			}
			if changed || gone&bit != 0 {
				s.Flags &^= progress.Kept
			}
		}
		if s.Flags == progress.Asked && !needed() {
			s.Flags = 0
		}
		return s
	})
}

// End must follow every BeginWalk.
func (w *Walk) End() {
	w.index.writeMu.Lock()
	defer w.index.writeMu.Unlock()
	for _, r := range w.index.runs {
		r.seen = nil
	}
	w.index.startMerges()
}
