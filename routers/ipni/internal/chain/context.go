package chain

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/ipfs/go-datastore"
)

// saltBytes of chance follow a context's number in its ID. A repo that is restored
// from a backup gives out numbers again that indexers may have seen withdrawn.
const saltBytes = 8

func contextIDKey(number uint64) datastore.Key { return datastore.RawKey(fmt.Sprintf("/c/%d", number)) }

// newContextID replaces any ID that an unfinished write left under the number.
func newContextID(ctx context.Context, w *writer, number uint64) ([]byte, error) {
	salt := make([]byte, saltBytes)
	_, _ = rand.Read(salt) // never fails
	id := append(encodeNumber(number), salt...)
	return id, w.put(ctx, contextIDKey(number), id)
}

// loadContextID returns the bare number for a context with no stored ID.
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
