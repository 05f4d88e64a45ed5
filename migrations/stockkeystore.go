package migrations

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/ipfs/go-datastore"
)

// keystoreClosedKey exists from a clean shutdown until stock's next start.
var keystoreClosedKey = datastore.NewKey("size")

// StockKeystore is the list of keys that stock's sweep reprovides. It has two
// slots, each a datastore in a directory of its own. At every start stock fills
// the idle one from the strategy, and then deletes the other.
type StockKeystore struct {
	// Dir holds the slots.
	Dir string
	// Open opens the existing slot "0" or "1".
	Open func(slot string) (ds datastore.Read, closeIt func(), err error)
}

// Size returns the bytes that it takes on disk, or 0 if there is none.
func (k StockKeystore) Size() (total int64) {
	_ = filepath.WalkDir(k.Dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				total += info.Size()
			}
		}
		return nil
	})
	return total
}

func (k StockKeystore) has(slot byte) bool {
	_, err := os.Stat(filepath.Join(k.Dir, strconv.Itoa(int(slot))))
	return err == nil
}

// activeSlot reports false if the slot in use does not exist.
func (k StockKeystore) activeSlot(ctx context.Context, repo datastore.Read) (slot byte, exists bool, err error) {
	stored, err := repo.Get(ctx, stockActiveSlot)
	switch {
	case errors.Is(err, datastore.ErrNotFound):
		return 0, k.has(0), nil
	case err != nil || len(stored) != 1 || stored[0] > 1:
		return 0, false, err
	}
	return stored[0], k.has(stored[0]), nil
}

// openActive returns nil if there is no keystore.
func (k StockKeystore) openActive(ctx context.Context, repo datastore.Read) (datastore.Read, func(), error) {
	slot, exists, err := k.activeSlot(ctx, repo)
	if !exists {
		return nil, nil, err
	}
	return k.Open(strconv.Itoa(int(slot)))
}

// retire points stock at its empty slot, and deletes nothing. With the old list
// it would make its first pass before its walk ends, and so leave out the keys
// added under Herald. With an empty one it makes that pass after the walk.
func (k StockKeystore) retire(ctx context.Context, repo datastore.Datastore) error {
	slot, exists, err := k.activeSlot(ctx, repo)
	if !exists || k.has(1-slot) {
		return err
	}
	return repo.Put(ctx, stockActiveSlot, []byte{1 - slot})
}

// keystorePrefix is where the keys are whose position starts with the given byte.
func keystorePrefix(first byte) datastore.Key {
	return datastore.KeyWithNamespaces(strings.Split(bitPrefix(first), ""))
}

func bitPrefix(first byte) string { return fmt.Sprintf("%08b", first) }
