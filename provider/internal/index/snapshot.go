package index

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
	found := make([]located, len(sorted))
	for i, key := range sorted {
		found[i] = unlocated(key)
	}
	if err := v.store.find(ctx, v.runs, found); err != nil {
		return nil, err
	}
	entries := make([]Entry, len(keys))
	for i, key := range keys {
		at, _ := slices.BinarySearchFunc(sorted, key, keyspace.Compare)
		entries[i] = found[at].Entry
	}
	return entries, nil
}
