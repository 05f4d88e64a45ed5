package store

import (
	"context"
	"slices"

	"herald/provider/internal/keyspace"
)

// Snapshot is a fixed state of the index.
type Snapshot struct {
	store *Store
	runs  []*run
	// Stamp is the highest stamp in it, and Removed that of the last removal.
	Stamp, Removed uint64
}

// Snapshot returns the present state of the index.
func (s *Store) Snapshot() *Snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.snapshotLocked()
}

func (s *Store) snapshotLocked() *Snapshot {
	for _, r := range s.runs {
		r.readers++
	}
	return &Snapshot{store: s, runs: s.runs, Stamp: s.manifest.Stamp, Removed: s.manifest.Removed}
}

// Release lets the store delete runs that have since been merged.
func (v *Snapshot) Release() {
	v.store.mu.Lock()
	defer v.store.mu.Unlock()
	for _, r := range v.runs {
		r.readers--
		v.store.collectLocked(r)
	}
	v.runs = nil
}

// Each visits in order the live entries of a subtree that are stamped `from`
// or later. An entry's hash keeps its whole page in memory.
func (v *Snapshot) Each(ctx context.Context, within keyspace.Prefix, from uint64, visit func(Entry) error) error {
	return v.store.scan(ctx, v.runs, within, from, func(found located) error {
		if !found.Live() {
			return nil
		}
		return visit(found.Entry)
	})
}

// Find returns the entry of each key, in any order; one not in the set is not Live.
func (v *Snapshot) Find(ctx context.Context, keys []keyspace.Key) ([]Entry, error) {
	sorted := slices.Clone(keys)
	slices.SortFunc(sorted, keyspace.Compare)
	found, err := v.store.find(ctx, v.runs, sorted)
	if err != nil {
		return nil, err
	}
	entries := make([]Entry, len(keys))
	for i, key := range keys {
		at, _ := slices.BinarySearchFunc(sorted, key, keyspace.Compare)
		entries[i] = found[at].Entry
	}
	return entries, nil
}

// located is an entry and where it is stored; run is nil for an unknown key.
type located struct {
	Entry
	run     *run
	ordinal int
}

// find returns the newest entry of each key, reading no page twice. The keys
// are in order of position.
func (s *Store) find(ctx context.Context, runs []*run, keys []keyspace.Key) ([]located, error) {
	found := make([]located, len(keys))
	for i, key := range keys {
		found[i].Key = key
	}
	var entries []Entry
	for _, r := range slices.Backward(runs) {
		loaded := -1
		for i, key := range keys {
			if found[i].run != nil {
				continue
			}
			if loaded < 0 || loaded+1 < len(r.pages) && r.pages[loaded+1].first <= key.Position {
				loaded = r.pageAt(key.Position)
				var err error
				if entries, err = s.readPage(ctx, r, loaded, entries); err != nil {
					return nil, err
				}
			}
			at, ok := slices.BinarySearchFunc(entries, key, func(e Entry, k keyspace.Key) int { return keyspace.Compare(e.Key, k) })
			if ok {
				found[i] = located{Entry{key, entries[at].Stamp, entries[at].Flags}, r, r.pages[loaded].before + at}
			}
		}
	}
	return found, nil
}

// scan visits the newest entry of each key, tombstones too. Pages stamped
// before `from` can go unread because a shadowing entry is never the older.
func (s *Store) scan(ctx context.Context, runs []*run, within keyspace.Prefix, from uint64, visit func(located) error) error {
	var readers []*runReader // newest first
	for _, r := range slices.Backward(runs) {
		reader := &runReader{store: s, within: within, from: from, nextPage: r.pageAt(within.First), head: located{run: r}}
		if err := reader.advance(ctx); err != nil {
			return err
		}
		readers = append(readers, reader)
	}
	for {
		readers = slices.DeleteFunc(readers, func(r *runReader) bool { return r.ended })
		if len(readers) == 0 {
			return nil
		}
		lowest := readers[0].head
		for _, reader := range readers[1:] {
			if keyspace.Compare(reader.head.Key, lowest.Key) < 0 {
				lowest = reader.head
			}
		}
		if err := visit(lowest); err != nil {
			return err
		}
		for _, reader := range readers {
			if keyspace.Compare(reader.head.Key, lowest.Key) != 0 {
				continue
			}
			if err := reader.advance(ctx); err != nil {
				return err
			}
		}
	}
}

type runReader struct {
	store    *Store
	within   keyspace.Prefix
	from     uint64
	nextPage int
	entries  []Entry
	next     int
	head     located
	ended    bool
}

func (r *runReader) advance(ctx context.Context) (err error) {
	pages := r.head.run.pages
	for {
		for r.next < len(r.entries) {
			e := r.entries[r.next]
			r.next++
			if e.Stamp >= r.from && r.within.Contains(e.Position) {
				r.head.Entry, r.head.ordinal = e, pages[r.nextPage-1].before+r.next-1
				return nil
			}
		}
		for {
			if r.nextPage == len(pages) || pages[r.nextPage].first > r.within.Last() {
				r.ended = true
				return nil
			}
			r.nextPage++
			if pages[r.nextPage-1].maxStamp >= r.from {
				break
			}
		}
		if r.entries, err = r.store.readPage(ctx, r.head.run, r.nextPage-1, r.entries); err != nil {
			return err
		}
		r.next = 0
	}
}
