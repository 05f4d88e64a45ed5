package index

import (
	"context"
	"slices"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// Snapshot is a fixed state of the index, in one view.
type Snapshot struct {
	index *Index
	runs  []*run
	view  int
	// Seq is the highest sequence number in it, and Removed that of the last removal.
	Seq, Removed uint64
}

// Snapshot returns the present state of the index, in the default view.
func (x *Index) Snapshot() *Snapshot {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.snapshotLocked(0)
}

func (x *Index) snapshotLocked(view int) *Snapshot {
	for _, r := range x.runs {
		r.readers++
	}
	return &Snapshot{index: x, runs: x.runs, view: view, Seq: x.manifest.Seq, Removed: x.manifest.Removed}
}

// Release lets the index delete runs that have since been merged.
func (v *Snapshot) Release() {
	v.index.mu.Lock()
	defer v.index.mu.Unlock()
	for _, r := range v.runs {
		r.readers--
		v.index.collectLocked(r)
	}
	v.runs = nil
}

// Each visits in order the live keys of a subtree that are numbered `from` or
// later. A key's hash keeps its whole page in memory.
func (v *Snapshot) Each(ctx context.Context, within keyspace.Prefix, from uint64, visit func(progress.Entry) error) error {
	return v.EachEntry(ctx, within, from, func(e *Entry) error {
		if standing := e.in(v.view); standing.Live() && standing.Seq >= from {
			return visit(progress.Entry{Key: e.Key, Standing: standing})
		}
		return nil
	})
}

// EachEntry visits in order the entries that are numbered `from` or later in any view.
func (v *Snapshot) EachEntry(ctx context.Context, within keyspace.Prefix, from uint64, visit func(*Entry) error) error {
	return v.index.scan(ctx, v.runs, scope{within: within, from: from}, func(found *located) error { return visit(&found.Entry) })
}

// Find returns the entry of each key, in any order. An unknown key is live in no view.
func (v *Snapshot) Find(ctx context.Context, keys []keyspace.Key) ([]Entry, error) {
	sorted := slices.Clone(keys)
	slices.SortFunc(sorted, keyspace.Compare)
	found := make([]located, len(sorted))
	for i, key := range sorted {
		found[i].Key = key
	}
	if err := v.index.find(ctx, v.runs, found, false); err != nil {
		return nil, err
	}
	entries := make([]Entry, len(keys))
	for i, key := range keys {
		at, _ := slices.BinarySearchFunc(sorted, key, keyspace.Compare)
		entries[i] = found[at].Entry
	}
	return entries, nil
}

// Live reports whether an entry is in the snapshot's view.
func (v *Snapshot) Live(e *Entry) bool { return e.in(v.view).Live() }

// Find returns the entries of the keys, once all accepted keys are indexed.
func (x *Index) Find(ctx context.Context, keys []keyspace.Key) ([]Entry, error) {
	if err := x.Drain(ctx); err != nil {
		return nil, err
	}
	snapshot := x.Snapshot()
	defer snapshot.Release()
	return snapshot.Find(ctx, keys)
}
