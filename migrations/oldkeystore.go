package migrations

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/ipfs/go-datastore"
)

// oldKeystore is where Kubo before 0.41 kept its list of keys, in the repo's own
// datastore. Later ones keep only stockActiveSlot there.
var oldKeystore = datastore.NewKey("/provider/keystore")

// purgeBatch bounds the deletions that are held in memory.
const purgeBatch = 4096

// PurgeOld deletes the list that a Kubo before 0.41 left in the repo's datastore,
// and returns how many entries it had. Like stock, it takes a keystore directory
// as the sign that this is done. An interrupted run loses nothing.
func (k StockKeystore) PurgeOld(ctx context.Context, repo datastore.Batching) (deleted int, err error) {
	if _, err := os.Stat(k.Dir); !errors.Is(err, fs.ErrNotExist) {
		return 0, err
	}
	var batch []datastore.Key
	flush := func() error {
		if err := deleteAll(ctx, repo, batch); err != nil {
			return err
		}
		deleted, batch = deleted+len(batch), batch[:0]
		return nil
	}
	err = eachEntry(ctx, repo, oldKeystore, func(key datastore.Key, _ []byte) error {
		if batch = append(batch, key); len(batch) < purgeBatch {
			return nil
		}
		return flush()
	})
	if err == nil && len(batch) > 0 {
		err = flush()
	}
	return deleted, err
}
