package chain

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
)

const formatVersion = "1"

var (
	root       = datastore.RawKey("/")
	versionKey = datastore.RawKey("/version")
	stateKey   = datastore.RawKey("/state")
)

type state struct {
	Head     cid.Cid
	Contexts uint64
	// Addrs are those of the head.
	Addrs []string
}

// checkVersion refuses a store of another format without writing to it.
func checkVersion(ctx context.Context, ds datastore.Datastore) error {
	version, err := ds.Get(ctx, versionKey)
	switch {
	case errors.Is(err, datastore.ErrNotFound):
		return ds.Put(ctx, versionKey, []byte(formatVersion))
	case err != nil:
		return err
	case string(version) != formatVersion:
		return fmt.Errorf("it has format %.20q and this release reads format %s: run the release that wrote it", version, formatVersion)
	}
	return nil
}

func loadState(ctx context.Context, ds datastore.Datastore) (state, error) {
	data, err := ds.Get(ctx, stateKey)
	if errors.Is(err, datastore.ErrNotFound) {
		return state{}, nil
	}
	if err != nil {
		return state{}, err
	}
	s, err := decodeState(data)
	if err != nil {
		return state{}, fmt.Errorf("the record of its head is damaged: %w", err)
	}
	// What was read may not be on disk yet, and an announced head must never be lost.
	return s, ds.Sync(ctx, root)
}

func decodeState(data []byte) (state, error) {
	var s state
	if err := json.Unmarshal(data, &s); err != nil {
		return state{}, err
	}
	if !s.Head.Defined() {
		return state{}, errors.New("it names no advertisement")
	}
	return s, nil
}

// save makes all earlier writes durable, and then s.
func (s state) save(ctx context.Context, ds datastore.Datastore) error {
	data, err := json.Marshal(s)
	if err != nil {
		return err
	}
	if err := ds.Sync(ctx, root); err != nil {
		return err
	}
	if err := ds.Put(ctx, stateKey, data); err != nil {
		return err
	}
	return ds.Sync(ctx, root)
}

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
