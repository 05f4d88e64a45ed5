package strategy

import (
	"context"
	"fmt"

	"github.com/ipfs/boxo/datastore/dshelp"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// eachStored visits the multihashes that name the entries under prefix.
//
// It asks the datastore itself. Kubo's blockstore does offer AllKeysChanWithErr,
// but over a layer without it, so that it never reports an error; the filestore
// does not offer it at all.
func eachStored(ctx context.Context, ds datastore.Datastore, prefix datastore.Key, visit visitFunc) (err error) {
	results, err := ds.Query(ctx, query.Query{Prefix: prefix.String(), KeysOnly: true})
	if err != nil {
		return fmt.Errorf("listing %s: %w", prefix, err)
	}
	defer func() {
		if closeErr := results.Close(); err == nil && closeErr != nil {
			err = fmt.Errorf("listing %s: %w", prefix, closeErr)
		}
	}()

	for ctx.Err() == nil {
		entry, ok := results.NextSync()
		if entry.Error != nil {
			return fmt.Errorf("listing %s: %w", prefix, entry.Error)
		}
		if !ok {
			break
		}
		key, err := dshelp.DsKeyToMultihash(datastore.RawKey(entry.Key[len(prefix.String()):]))
		if err != nil {
			continue // a stray file, which no CID can name
		}
		if err := visit(key); err != nil {
			return err
		}
	}
	return ctx.Err()
}
