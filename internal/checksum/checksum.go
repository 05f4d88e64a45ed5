// Package checksum adds a checksum to stored values, so that damage is noticed
// whatever the datastore.
package checksum

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/ipfs/go-datastore"
)

// ErrDamaged marks a stored value that is not what was written.
var ErrDamaged = errors.New("stored data is damaged")

var table = crc32.MakeTable(crc32.Castagnoli)

// Append appends the checksum to body.
func Append(body []byte) []byte {
	return binary.BigEndian.AppendUint32(body, crc32.Checksum(body, table))
}

// Verify checks a value and returns its body.
func Verify(value []byte) ([]byte, error) {
	end := len(value) - crc32.Size
	if end < 0 || binary.BigEndian.Uint32(value[end:]) != crc32.Checksum(value[:end], table) {
		return nil, ErrDamaged
	}
	return value[:end], nil
}

// PutJSON stores a JSON value with its checksum.
func PutJSON[T any](ctx context.Context, to datastore.Write, key datastore.Key, value T) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return to.Put(ctx, key, Append(body))
}

// GetJSON reads what PutJSON stored. A missing key is datastore.ErrNotFound.
func GetJSON[T any](ctx context.Context, from datastore.Read, key datastore.Key) (T, error) {
	var value, zero T
	stored, err := from.Get(ctx, key)
	if err != nil {
		return zero, err
	}
	body, err := Verify(stored)
	if err != nil || json.Unmarshal(body, &value) != nil {
		return zero, fmt.Errorf("%s: %w", key, ErrDamaged)
	}
	return value, nil
}
