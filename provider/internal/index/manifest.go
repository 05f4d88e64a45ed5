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
	"herald/provider/internal/progress"
)

var manifestKey = datastore.RawKey("/manifest")

// manifest names the runs of the index. Writing it commits a change.
type manifest struct {
	Runs      []uint64 // oldest first
	LastRunID uint64
	// Seq is the highest sequence number, and Removed that of the last removal.
	Seq     uint64 `json:"Stamp"`
	Removed uint64
	// Rebuilding is set from a reset until the next whole walk.
	Rebuilding bool
	// New is set if there was no index before, so that any walk fills it well enough.
	New bool `json:",omitzero"`
	// Unchecked is set until a whole walk has checked the keys of an unknown strategy.
	Unchecked bool `json:",omitzero"`
	// Adopted is when keys were last adopted.
	Adopted time.Time `json:",omitzero"`
	// Transient, if set, is the sequence number from which kept keys expire.
	Transient uint64 `json:",omitzero"`
	// Counts are those of the default view.
	Counts counts
	Views  []view `json:",omitzero"`
}

// counts are the keys of each region.
type counts struct {
	Kept [keyspace.Regions]int64
	// Numbered keys are those that a new destination finds queued.
	Numbered [keyspace.Regions]int64 `json:"Stamped"`
	// Passing keys are live but not kept.
	Passing [keyspace.Regions]int64
}

func (c *counts) apply(changes []change, view int) {
	for i := range changes {
		region := changes[i].to.Position.Region()
		c.add(region, changes[i].from.in(view), -1)
		c.add(region, changes[i].to.in(view), +1)
	}
}

func (c *counts) add(region int, s progress.Standing, n int64) {
	if !s.Live() {
		return
	}
	if s.Kept() {
		c.Kept[region] += n
	} else {
		c.Passing[region] += n
	}
	if s.Seq > 0 {
		c.Numbered[region] += n
	}
}

func (c *counts) live() (total int64) {
	for region, kept := range c.Kept {
		total += kept + c.Passing[region]
	}
	return total
}

// commit stores a manifest of the given runs and makes it current, calling
// alongside in the same critical section. The caller holds writeMu.
func (x *Index) commit(ctx context.Context, next manifest, runs []*run, spent []datastore.Key, alongside func()) error {
	added, dropped := without(runs, x.runs), without(x.runs, runs)
	next.LastRunID = x.lastRunID.Load()
	next.Runs = make([]uint64, len(runs))
	for i, r := range runs {
		next.Runs[i] = r.id
	}
	// After a failure the added runs keep their obsolete markers for the next start:
	// the write may have reached the disk all the same.
	if err := x.writeManifest(ctx, next, added, dropped, spent); err != nil {
		return fmt.Errorf("storing the key index: %w", err)
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.manifest, x.runs = next, runs
	for _, r := range dropped {
		r.retired = true
		x.collectLocked(r)
	}
	if alongside != nil {
		alongside()
	}
	x.changed.Notify()
	return nil
}

func without(runs, others []*run) []*run {
	return slices.DeleteFunc(slices.Clone(runs), func(r *run) bool { return slices.Contains(others, r) })
}

func (x *Index) writeManifest(ctx context.Context, next manifest, added, dropped []*run, spent []datastore.Key) error {
	return x.writeBatch(ctx, "", func(batch datastore.Write) error {
		errs := []error{checksum.PutJSON(ctx, batch, manifestKey, next)}
		for _, r := range added {
			errs = append(errs, batch.Delete(ctx, obsoleteKey(r.id)))
		}
		for _, r := range dropped {
			errs = append(errs, batch.Put(ctx, obsoleteKey(r.id), nil))
		}
		for _, key := range spent {
			errs = append(errs, batch.Delete(ctx, key))
		}
		return errors.Join(errs...)
	})
}

// writeBatch commits what fill writes, and then syncs a prefix, if one is given.
func (x *Index) writeBatch(ctx context.Context, synced string, fill func(datastore.Write) error) error {
	batch, err := x.ds.Batch(ctx)
	if err != nil {
		return err
	}
	if err := fill(batch); err != nil {
		return err
	}
	if err := batch.Commit(ctx); err != nil || synced == "" {
		return err
	}
	return x.ds.Sync(ctx, datastore.RawKey(synced))
}

// load reads the manifest and the directories of its runs.
func (x *Index) load(ctx context.Context) error {
	stored, err := checksum.GetJSON[manifest](ctx, x.ds, manifestKey)
	if errors.Is(err, datastore.ErrNotFound) {
		// Run IDs start at the clock, to miss the runs of a manifest that was lost.
		stored, err = manifest{LastRunID: uint64(max(0, x.Clock.Now().UnixMicro())), Rebuilding: true, New: true}, nil
	}
	x.manifest = stored
	x.lastRunID.Store(stored.LastRunID)
	if err != nil {
		return err
	}
	for _, id := range stored.Runs {
		r, err := loadRun(ctx, x.ds, id)
		if err != nil {
			return err
		}
		x.runs = append(x.runs, r)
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
