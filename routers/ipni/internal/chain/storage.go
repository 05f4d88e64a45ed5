package chain

import (
	"context"
	"errors"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// writer gathers writes into batches of bounded size.
type writer struct {
	ds      datastore.Batching
	batch   datastore.Batch
	pending int
}

// maxBatchBytes stays under the size at which LevelDB and Pebble give a batch
// a table of its own.
const maxBatchBytes = 1 << 20

func (w *writer) put(ctx context.Context, key datastore.Key, value []byte) error {
	if err := w.makeRoom(ctx, len(key.String())+len(value)); err != nil {
		return err
	}
	return w.batch.Put(ctx, key, value)
}

func (w *writer) delete(ctx context.Context, key datastore.Key) error {
	if err := w.makeRoom(ctx, len(key.String())); err != nil {
		return err
	}
	return w.batch.Delete(ctx, key)
}

func (w *writer) makeRoom(ctx context.Context, size int) (err error) {
	if w.pending+size > maxBatchBytes {
		if err := w.flush(ctx); err != nil {
			return err
		}
	}
	w.pending += size
	if w.batch == nil {
		w.batch, err = w.ds.Batch(ctx)
	}
	return err
}

func (w *writer) flush(ctx context.Context) error {
	batch := w.batch
	w.batch, w.pending = nil, 0
	if batch == nil {
		return ctx.Err()
	}
	return errors.Join(batch.Commit(ctx), ctx.Err())
}

func eachEntry(ctx context.Context, ds datastore.Datastore, q query.Query, visit func(query.Entry) error) error {
	results, err := ds.Query(ctx, q)
	if err != nil {
		return err
	}
	defer results.Close()
	for result, ok := results.NextSync(); ok; result, ok = results.NextSync() {
		if result.Error != nil {
			return result.Error
		}
		if err := visit(result.Entry); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// deleteWhere passes unwanted the last part of each key under a prefix.
func deleteWhere(ctx context.Context, ds datastore.Batching, prefix string, unwanted func(name string) bool) error {
	w := writer{ds: ds}
	err := eachEntry(ctx, ds, query.Query{Prefix: prefix, KeysOnly: true}, func(e query.Entry) error {
		if key := datastore.RawKey(e.Key); unwanted(key.BaseNamespace()) {
			return w.delete(ctx, key)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return w.flush(ctx)
}
