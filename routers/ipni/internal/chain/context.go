package chain

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/ipfs/go-datastore"
)

// A context's ID is its number. So a repo that was restored from a backup can
// name, and withdraw, the contexts that were published after the backup. Older
// chains have IDs with a random part, which are stored under contextIDPrefix.
const contextIDPrefix = "/c"

func contextIDKey(number uint64) datastore.Key {
	return datastore.RawKey(fmt.Sprintf("%s/%d", contextIDPrefix, number))
}

func loadContextID(ctx context.Context, ds datastore.Read, number uint64) ([]byte, error) {
	id, err := ds.Get(ctx, contextIDKey(number))
	if errors.Is(err, datastore.ErrNotFound) {
		return encodeNumber(number), nil
	}
	return id, err
}

func encodeNumber(number uint64) []byte { return binary.AppendUvarint(nil, number) }

// contextNumber returns 0, which no context has, for a damaged index entry.
func contextNumber(entry []byte) uint64 {
	number, size := binary.Uvarint(entry)
	if size != len(entry) {
		return 0
	}
	return number
}
