package kubocompat

import (
	"context"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/ipfs/kubo/repo"
	"go.uber.org/fx"
)

// GateDatastore gives Kubo's blockstore, pinner and MFS an error from a closed
// repo, where pebble would panic. Waiting for commands is not enough: a
// cancelled `ipfs add` leaves its last batches of blocks to other goroutines.
func GateDatastore(lifecycle fx.Lifecycle, r repo.Repo) repo.Repo {
	ds := &gatedDatastore{Batching: r.Datastore()}
	// This hook runs after those of its users, and before the repo's.
	lifecycle.Append(fx.StopHook(ds.gate.shut))
	return gatedRepo{r, ds}
}

type gatedRepo struct {
	repo.Repo
	datastore *gatedDatastore
}

func (r gatedRepo) Datastore() repo.Datastore { return r.datastore }

// Ungated is for code that tells repos apart by their type.
func Ungated(r repo.Repo) repo.Repo {
	if gated, ok := r.(gatedRepo); ok {
		return gated.Repo
	}
	return r
}

type gatedDatastore struct {
	datastore.Batching
	gate gate
}

func (g *gate) do(call func() error) error {
	if err := g.enter(); err != nil {
		return err
	}
	defer g.leave()
	return call()
}

func through[T any](g *gate, call func() (T, error)) (result T, err error) {
	if err := g.enter(); err != nil {
		return result, err
	}
	defer g.leave()
	return call()
}

func (d *gatedDatastore) Get(ctx context.Context, key datastore.Key) ([]byte, error) {
	return through(&d.gate, func() ([]byte, error) { return d.Batching.Get(ctx, key) })
}

func (d *gatedDatastore) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return through(&d.gate, func() (bool, error) { return d.Batching.Has(ctx, key) })
}

func (d *gatedDatastore) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return through(&d.gate, func() (int, error) { return d.Batching.GetSize(ctx, key) })
}

func (d *gatedDatastore) Query(ctx context.Context, q query.Query) (query.Results, error) {
	return through(&d.gate, func() (query.Results, error) { return d.Batching.Query(ctx, q) })
}

func (d *gatedDatastore) Put(ctx context.Context, key datastore.Key, value []byte) error {
	return d.gate.do(func() error { return d.Batching.Put(ctx, key, value) })
}

func (d *gatedDatastore) Delete(ctx context.Context, key datastore.Key) error {
	return d.gate.do(func() error { return d.Batching.Delete(ctx, key) })
}

func (d *gatedDatastore) Sync(ctx context.Context, prefix datastore.Key) error {
	return d.gate.do(func() error { return d.Batching.Sync(ctx, prefix) })
}

func (d *gatedDatastore) Batch(ctx context.Context) (datastore.Batch, error) {
	batch, err := through(&d.gate, func() (datastore.Batch, error) { return d.Batching.Batch(ctx) })
	if err != nil {
		return nil, err
	}
	return gatedBatch{batch, &d.gate}, nil
}

// gatedBatch only gathers its changes until Commit.
type gatedBatch struct {
	datastore.Batch
	gate *gate
}

func (b gatedBatch) Commit(ctx context.Context) error {
	return b.gate.do(func() error { return b.Batch.Commit(ctx) })
}
