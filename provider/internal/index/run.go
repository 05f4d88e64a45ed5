package index

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sort"
	"strconv"

	"github.com/ipfs/go-datastore"

	"herald/internal/checksum"
	"herald/provider/internal/keyspace"
)

// run is an immutable sorted sequence of entries.
type run struct {
	id      uint64
	pages   []pageInfo
	entries int
	bytes   int64

	// Guarded by Index.mu.
	readers int
	retired bool

	// Guarded by Index.writeMu.
	merging bool
	resting bool     // after a failed merge
	seen    []uint64 // during a walk, a bit for each entry and strategy
}

type pageInfo struct {
	first  keyspace.Position
	maxSeq uint64
	before int // entries in earlier pages
}

func runPrefix(id uint64) string { return "/run/" + strconv.FormatUint(id, 36) }

func directoryKey(id uint64) datastore.Key { return datastore.RawKey(runPrefix(id) + "/directory") }

func pageKey(id uint64, page int) datastore.Key {
	// The added bit pads the number, so that pages are written in key order.
	return datastore.RawKey(runPrefix(id) + "/" + strconv.FormatUint(uint64(page)|1<<28, 16))
}

// pageAt returns the only page that can hold position p.
func (r *run) pageAt(p keyspace.Position) int {
	return max(0, sort.Search(len(r.pages), func(i int) bool { return r.pages[i].first > p })-1)
}

// free reports whether the run may enter a merge.
func (r *run) free() bool { return !r.merging && !r.resting && r.seen == nil }

func (r *run) encodeDirectory() []byte {
	body := binary.AppendUvarint(nil, uint64(r.entries))
	body = binary.AppendUvarint(body, uint64(r.bytes))
	for _, page := range r.pages {
		body = binary.AppendUvarint(body, uint64(page.first)>>(64-keyspace.Bits))
		body = binary.AppendUvarint(body, page.maxSeq)
		body = binary.AppendUvarint(body, uint64(page.before))
	}
	return body
}

func decodeDirectory(id uint64, body []byte) (*run, error) {
	intact := true
	next := func() uint64 {
		value, width := binary.Uvarint(body)
		if width <= 0 || value >= 1<<62 {
			intact, body = false, nil
			return 0
		}
		body = body[width:]
		return value
	}
	r := &run{id: id, entries: int(next()), bytes: int64(next())}
	for len(body) > 0 {
		r.pages = append(r.pages, pageInfo{keyspace.Position(next() << (64 - keyspace.Bits)), next(), int(next())})
	}
	if !intact || len(r.pages) == 0 || r.entries > len(r.pages)*pageBytes {
		return nil, checksum.ErrDamaged
	}
	r.pages = slices.Clone(r.pages) // without the room that appending left
	return r, nil
}

// getPart reads a value that the manifest names, so its absence is damage.
func getPart(ctx context.Context, ds datastore.Read, key datastore.Key) ([]byte, error) {
	value, err := ds.Get(ctx, key)
	if errors.Is(err, datastore.ErrNotFound) {
		return nil, checksum.ErrDamaged
	}
	if err != nil {
		return nil, err
	}
	return checksum.Verify(value)
}

func loadRun(ctx context.Context, ds datastore.Read, id uint64) (*run, error) {
	body, err := getPart(ctx, ds, directoryKey(id))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", directoryKey(id), err)
	}
	return decodeDirectory(id, body)
}

// pagesPerBatch keeps a write at half a MiB, under any datastore's batch limit.
const pagesPerBatch = 64

// runWriter builds a run from entries given in order. Until a manifest names
// the run, an obsolete marker lets the next start delete what was written.
type runWriter struct {
	ds       datastore.Batching
	run      *run
	batch    datastore.Batch
	page     []byte
	previous Entry
}

// put begins a batch only when it has something to write, and commit ends each,
// since badger complains of a batch that is left open.
func (w *runWriter) put(ctx context.Context, key datastore.Key, value []byte) (err error) {
	if w.batch == nil {
		if w.batch, err = w.ds.Batch(ctx); err != nil {
			return err
		}
		if err := w.batch.Put(ctx, obsoleteKey(w.run.id), nil); err != nil {
			return err
		}
	}
	return w.batch.Put(ctx, key, value)
}

func (w *runWriter) commit(ctx context.Context) error {
	batch := w.batch
	if w.batch = nil; batch == nil {
		return nil
	}
	return batch.Commit(ctx)
}

func (w *runWriter) add(ctx context.Context, e *Entry) error {
	if len(w.page) >= pageBytes && e.Position != w.previous.Position {
		if err := w.endPage(ctx); err != nil {
			return err
		}
	}
	if w.page == nil {
		w.page = make([]byte, 0, pageBytes+2*MaxKeyLength)
		w.previous.Seq = 0
		w.run.pages = append(w.run.pages, pageInfo{first: e.Position, before: w.run.entries})
	}
	w.page = appendEntry(w.page, e, w.previous.Seq)
	info := &w.run.pages[len(w.run.pages)-1]
	info.maxSeq = max(info.maxSeq, e.combined().Seq)
	w.run.entries++
	w.previous = *e
	return nil
}

func (w *runWriter) endPage(ctx context.Context) error {
	value := checksum.Append(w.page)
	w.page = nil
	w.run.bytes += int64(len(value))
	if err := w.put(ctx, pageKey(w.run.id, len(w.run.pages)-1), value); err != nil {
		return err
	}
	if len(w.run.pages)%pagesPerBatch != 0 {
		return nil
	}
	return w.commit(ctx)
}

// finish writes the rest. It returns no run if no entry was added.
func (w *runWriter) finish(ctx context.Context) ([]*run, error) {
	if w.run.entries == 0 {
		return nil, nil
	}
	if err := w.endPage(ctx); err != nil {
		return nil, err
	}
	if err := w.put(ctx, directoryKey(w.run.id), checksum.Append(w.run.encodeDirectory())); err != nil {
		return nil, err
	}
	w.run.pages = slices.Clone(w.run.pages)
	return []*run{w.run}, w.commit(ctx)
}

// writeRun stores what fill adds, and retires the part written if that fails.
func (x *Index) writeRun(ctx context.Context, fill func(add func(*Entry) error) error) (written []*run, err error) {
	w := &runWriter{ds: x.ds, run: &run{id: x.lastRunID.Add(1)}}
	if err = fill(func(e *Entry) error { return w.add(ctx, e) }); err == nil {
		written, err = w.finish(ctx)
	}
	if err != nil {
		_ = w.commit(context.WithoutCancel(ctx)) // the run is deleted either way
		x.retire(w.run)
		return nil, err
	}
	return written, nil
}
