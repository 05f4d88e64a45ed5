// Package faultyds is an in-memory datastore for tests that can fill up, and
// whose state after any write can be had as a crash would leave it.
package faultyds

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// Datastore commits batches atomically, as leveldb and pebble do.
type Datastore struct {
	mu         sync.Mutex
	values     map[datastore.Key][]byte
	full       bool
	unreadable bool
	// unsynced has, for each write since the last sync, what would undo it.
	unsynced     [][]write
	bytesWritten int
	syncs        int
	afterWrite   func(crashed func() *Datastore)
}

// New returns an empty datastore.
func New() *Datastore { return &Datastore{values: map[datastore.Key][]byte{}} }

// SetFull makes writes fail with ENOSPC, or succeed again.
func (d *Datastore) SetFull(full bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.full = full
}

// SetUnreadable makes reads of single values fail with EIO, or succeed again.
func (d *Datastore) SetUnreadable(unreadable bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.unreadable = unreadable
}

// PowerCut returns a copy that has lost the latest share of the unsynced writes,
// as a datastore with a write-ahead log would.
func (d *Datastore) PowerCut(lost float64) *Datastore {
	d.mu.Lock()
	defer d.mu.Unlock()
	cut := &Datastore{values: maps.Clone(d.values)}
	for _, undo := range slices.Backward(d.unsynced[int((1-lost)*float64(len(d.unsynced))):]) {
		for _, w := range slices.Backward(undo) {
			cut.apply(w)
		}
	}
	return cut
}

// AfterWrite has each write offer a copy of the state that it left.
func (d *Datastore) AfterWrite(hook func(crashed func() *Datastore)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.afterWrite = hook
}

// Writes returns the bytes written and the syncs made so far.
func (d *Datastore) Writes() (bytes, syncs int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.bytesWritten, d.syncs
}

// Contents returns a copy of the keys under prefix, with their values.
func (d *Datastore) Contents(prefix string) map[datastore.Key][]byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	contents := maps.Clone(d.values)
	maps.DeleteFunc(contents, func(key datastore.Key, _ []byte) bool { return !strings.HasPrefix(key.String(), prefix) })
	return contents
}

// Get implements datastore.Read.
func (d *Datastore) Get(_ context.Context, key datastore.Key) ([]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.unreadable {
		return nil, syscall.EIO
	}
	value, ok := d.values[key]
	if !ok {
		return nil, datastore.ErrNotFound
	}
	return slices.Clone(value), nil
}

// Has implements datastore.Read.
func (d *Datastore) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return datastore.GetBackedHas(ctx, d, key)
}

// GetSize implements datastore.Read.
func (d *Datastore) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return datastore.GetBackedSize(ctx, d, key)
}

// Query implements datastore.Read.
func (d *Datastore) Query(_ context.Context, q query.Query) (query.Results, error) {
	var entries []query.Entry
	for key, value := range d.Contents(q.Prefix) {
		entries = append(entries, query.Entry{Key: key.String(), Value: value, Size: len(value)})
	}
	return query.NaiveQueryApply(q, query.ResultsWithEntries(q, entries)), nil
}

// Put implements datastore.Write.
func (d *Datastore) Put(_ context.Context, key datastore.Key, value []byte) error {
	return d.write(write{key: key, value: slices.Clone(value)})
}

// Delete implements datastore.Write.
func (d *Datastore) Delete(_ context.Context, key datastore.Key) error {
	return d.write(write{key: key, deleted: true})
}

// Sync makes all writes outlast a PowerCut.
func (d *Datastore) Sync(context.Context, datastore.Key) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.syncs++
	d.unsynced = nil
	return nil
}

// Close does nothing.
func (d *Datastore) Close() error { return nil }

// Batch implements datastore.Batching.
func (d *Datastore) Batch(context.Context) (datastore.Batch, error) { return &batch{to: d}, nil }

type write struct {
	key     datastore.Key
	value   []byte
	deleted bool
}

func (d *Datastore) write(writes ...write) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.full {
		return syscall.ENOSPC
	}
	undo := make([]write, len(writes))
	for i, w := range writes {
		former, existed := d.values[w.key]
		undo[i] = write{w.key, former, !existed}
		d.bytesWritten += len(w.key.String()) + len(w.value)
		d.apply(w)
	}
	d.unsynced = append(d.unsynced, undo)
	if d.afterWrite != nil {
		d.afterWrite(func() *Datastore { return &Datastore{values: maps.Clone(d.values)} })
	}
	return nil
}

func (d *Datastore) apply(w write) {
	if w.deleted {
		delete(d.values, w.key)
	} else {
		d.values[w.key] = w.value
	}
}

type batch struct {
	to     *Datastore
	writes []write
}

func (b *batch) Put(_ context.Context, key datastore.Key, value []byte) error {
	b.writes = append(b.writes, write{key: key, value: slices.Clone(value)})
	return nil
}

func (b *batch) Delete(_ context.Context, key datastore.Key) error {
	b.writes = append(b.writes, write{key: key, deleted: true})
	return nil
}

func (b *batch) Commit(context.Context) error { return b.to.write(b.writes...) }
