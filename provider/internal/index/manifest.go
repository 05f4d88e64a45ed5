package index

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"

	"herald/internal/checksum"
	"herald/provider/internal/keyspace"
)

var manifestKey = datastore.RawKey("/manifest")

// manifest names the runs of the index. Writing it commits a change.
type manifest struct {
	Runs      []uint64 // oldest first
	LastRunID uint64
	Stamp     uint64
	Removed   uint64 // stamp of the last removal
	// Rebuilding is set from a reset until the next complete walk.
	Rebuilding bool
	// Adopted is when keys were last adopted.
	Adopted time.Time `json:",omitzero"`
	Counts  Counts
}

// Counts are the keys of each region.
type Counts struct {
	Kept [keyspace.Regions]int64
	// Stamped keys are those that a new destination finds queued.
	Stamped [keyspace.Regions]int64
	// Passing keys are live but not kept.
	Passing [keyspace.Regions]int64
}

func (c *Counts) add(e Entry, n int64) {
	if !e.Live() {
		return
	}
	if e.Flags&Kept != 0 {
		c.Kept[e.Position.Region()] += n
	} else {
		c.Passing[e.Position.Region()] += n
	}
	if e.Stamp > 0 {
		c.Stamped[e.Position.Region()] += n
	}
}

func (c *Counts) live() (total int64) {
	for region, kept := range c.Kept {
		total += kept + c.Passing[region]
	}
	return total
}

// commit stores a manifest of the given runs and makes it current, calling
// alongside in the same critical section. The caller holds writeMu.
func (s *Store) commit(ctx context.Context, next manifest, runs []*run, spent []datastore.Key, alongside func()) error {
	added, dropped := without(runs, s.runs), without(s.runs, runs)
	next.LastRunID = s.lastRunID.Load()
	next.Runs = make([]uint64, len(runs))
	for i, r := range runs {
		next.Runs[i] = r.id
	}
	// After a failure the added runs keep their scrap markers for the next start:
	// the write may have reached the disk all the same.
	if err := s.writeManifest(ctx, next, added, dropped, spent); err != nil {
		return fmt.Errorf("storing the key index: %w", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.manifest, s.runs = next, runs
	for _, r := range dropped {
		r.retired = true
		s.collectLocked(r)
	}
	if alongside != nil {
		alongside()
	}
	s.changed.Notify()
	return nil
}

func without(runs, others []*run) []*run {
	return slices.DeleteFunc(slices.Clone(runs), func(r *run) bool { return slices.Contains(others, r) })
}

func (s *Store) writeManifest(ctx context.Context, next manifest, added, dropped []*run, spent []datastore.Key) error {
	batch, err := s.ds.Batch(ctx)
	if err != nil {
		return err
	}
	errs := []error{checksum.PutJSON(ctx, batch, manifestKey, next)}
	for _, r := range added {
		errs = append(errs, batch.Delete(ctx, scrapKey(r.id)))
	}
	for _, r := range dropped {
		errs = append(errs, batch.Put(ctx, scrapKey(r.id), nil))
	}
	for _, key := range spent {
		errs = append(errs, batch.Delete(ctx, key))
	}
	if err := errors.Join(errs...); err != nil {
		return err
	}
	return batch.Commit(ctx)
}

// load reads the manifest and the directories of its runs.
func (s *Store) load(ctx context.Context) error {
	stored, err := checksum.GetJSON[manifest](ctx, s.ds, manifestKey)
	if errors.Is(err, datastore.ErrNotFound) {
		// Run IDs start at the clock, to miss the runs of a manifest that was lost.
		stored, err = manifest{LastRunID: uint64(max(0, s.now().UnixMicro())), Rebuilding: true}, nil
	}
	s.manifest = stored
	s.lastRunID.Store(stored.LastRunID)
	if err != nil {
		return err
	}
	for _, id := range stored.Runs {
		r, err := loadRun(ctx, s.ds, id)
		if err != nil {
			return err
		}
		s.runs = append(s.runs, r)
	}
	return nil
}

func numberedKey(prefix string, number uint64) datastore.Key {
	return datastore.RawKey(fmt.Sprintf("%s/%016x", prefix, number))
}

func listKeys(ctx context.Context, ds datastore.Read, prefix string) ([]datastore.Key, error) {
	results, err := ds.Query(ctx, query.Query{Prefix: prefix, KeysOnly: true})
	if err != nil {
		return nil, err
	}
	defer results.Close()
	var keys []datastore.Key
	for entry, more := results.NextSync(); more; entry, more = results.NextSync() {
		if err := errors.Join(entry.Error, ctx.Err()); err != nil { // a large run takes minutes
			return nil, err
		}
		keys = append(keys, datastore.RawKey(entry.Key))
	}
	return keys, ctx.Err()
}

// listNumbers returns the sorted numbers of the numbered keys under prefix.
func listNumbers(ctx context.Context, ds datastore.Read, prefix string) ([]uint64, error) {
	keys, err := listKeys(ctx, ds, prefix)
	var numbers []uint64
	for _, key := range keys {
		if number, err := strconv.ParseUint(key.BaseNamespace(), 16, 64); err == nil {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}
