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

	// Guarded by Store.mu.
	readers int
	retired bool

	// Guarded by Store.writeMu.
	merging bool
	resting bool     // after a failed merge
	seen    []uint64 // during a walk, a bit per entry
}

type pageInfo struct {
	first    keyspace.Position
	maxStamp uint64
	before   int // entries in earlier pages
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

func (r *run) markSeen(ordinal int) {
	if r.seen != nil {
		r.seen[ordinal/64] |= 1 << (ordinal % 64)
	}
}

// unseen reports whether a walk is under way that has not met this entry.
func (r *run) unseen(ordinal int) bool {
	return r.seen != nil && r.seen[ordinal/64]&(1<<(ordinal%64)) == 0
}

func (r *run) encodeDirectory() []byte {
	body := binary.AppendUvarint(nil, uint64(r.entries))
	body = binary.AppendUvarint(body, uint64(r.bytes))
	for _, page := range r.pages {
		body = binary.AppendUvarint(body, uint64(page.first)>>(64-keyspace.Bits))
		body = binary.AppendUvarint(body, page.maxStamp)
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

// getPart reads a value that the manifest vouches for, so its absence is damage.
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
// the run, a scrap marker lets the next start delete what was written.
type runWriter struct {
	ds       datastore.Batching
	run      *run
	batch    datastore.Batch
	page     []byte
	previous Entry
}

func (s *Store) newRunWriter(ctx context.Context) (*runWriter, error) {
	w := &runWriter{ds: s.ds, run: &run{id: s.lastRunID.Add(1)}}
	var err error
	if w.batch, err = s.ds.Batch(ctx); err != nil {
		return nil, err
	}
	return w, w.batch.Put(ctx, scrapKey(w.run.id), nil)
}

func (w *runWriter) add(ctx context.Context, e Entry) error {
	if len(w.page) >= pageBytes && e.Position != w.previous.Position {
		if err := w.endPage(ctx); err != nil {
			return err
		}
	}
	if w.page == nil {
		w.page = make([]byte, 0, pageBytes+2*MaxKeyLength)
		w.previous.Stamp = 0
		w.run.pages = append(w.run.pages, pageInfo{first: e.Position, before: w.run.entries})
	}
	w.page = appendEntry(w.page, e, w.previous.Stamp)
	info := &w.run.pages[len(w.run.pages)-1]
	info.maxStamp = max(info.maxStamp, e.Stamp)
	w.run.entries++
	w.previous = e
	return nil
}

func (w *runWriter) endPage(ctx context.Context) (err error) {
	value := checksum.Append(w.page)
	w.page = nil
	w.run.bytes += int64(len(value))
	if err := w.batch.Put(ctx, pageKey(w.run.id, len(w.run.pages)-1), value); err != nil {
		return err
	}
	if len(w.run.pages)%pagesPerBatch != 0 {
		return nil
	}
	if err := w.batch.Commit(ctx); err != nil {
		return err
	}
	w.batch, err = w.ds.Batch(ctx)
	return err
}

// finish writes the rest. It returns no run if no entry was added.
func (w *runWriter) finish(ctx context.Context) ([]*run, error) {
	if w.run.entries == 0 {
		return nil, nil
	}
	if err := w.endPage(ctx); err != nil {
		return nil, err
	}
	if err := w.batch.Put(ctx, directoryKey(w.run.id), checksum.Append(w.run.encodeDirectory())); err != nil {
		return nil, err
	}
	w.run.pages = slices.Clone(w.run.pages)
	return []*run{w.run}, w.batch.Commit(ctx)
}

// writeRun stores what fill adds, and scraps the part written if that fails.
func (s *Store) writeRun(ctx context.Context, fill func(add func(Entry) error) error) ([]*run, error) {
	w, err := s.newRunWriter(ctx)
	if err != nil {
		return nil, err
	}
	var written []*run
	if err = fill(func(e Entry) error { return w.add(ctx, e) }); err == nil {
		written, err = w.finish(ctx)
	}
	if err != nil {
		s.scrap(w.run)
		return nil, err
	}
	return written, nil
}
