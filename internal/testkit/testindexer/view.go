package testindexer

import (
	"bytes"
	"context"
	"crypto/sha256"
	"maps"
	"slices"
	"strconv"

	"github.com/multiformats/go-multihash"
)

// Keys returns the test keys numbered from first up to, but not including, end.
func Keys(first, end int) (keys []multihash.Multihash) {
	for i := first; i < end; i++ {
		sum := sha256.Sum256([]byte(strconv.Itoa(i)))
		keys = append(keys, append([]byte{multihash.SHA2_256, sha256.Size}, sum[:]...))
	}
	return keys
}

// View is a provider.View in memory. The zero value is empty.
type View struct {
	stamps          map[string]uint64
	stamp, removals uint64
}

// Add adds keys, or asks for them again, under one new stamp.
func (v *View) Add(keys ...multihash.Multihash) {
	if v.stamps == nil {
		v.stamps = map[string]uint64{}
	}
	v.stamp++
	for _, key := range keys {
		v.stamps[string(key)] = v.stamp
	}
}

// Remove takes keys out.
func (v *View) Remove(keys ...multihash.Multihash) {
	v.removals++
	for _, key := range keys {
		delete(v.stamps, string(key))
	}
}

// Keys returns them in the order of Indexer.Keys.
func (v *View) Keys() (keys []multihash.Multihash) {
	for _, key := range slices.Sorted(maps.Keys(v.stamps)) {
		keys = append(keys, multihash.Multihash(key))
	}
	return keys
}

func (v *View) Stamp() uint64    { return v.stamp }
func (v *View) Removals() uint64 { return v.removals }

func (v *View) Each(_ context.Context, from uint64, visit func(multihash.Multihash, uint64) error) error {
	const positionBytes = 6
	keys := v.Keys()
	slices.SortStableFunc(keys, func(a, b multihash.Multihash) int {
		p, q := sha256.Sum256(a), sha256.Sum256(b)
		return bytes.Compare(p[:positionBytes], q[:positionBytes])
	})
	for _, key := range keys {
		if stamp := v.stamps[string(key)]; stamp >= from {
			if err := visit(key, stamp); err != nil {
				return err
			}
		}
	}
	return nil
}

func (v *View) Contains(_ context.Context, keys []multihash.Multihash) ([]bool, error) {
	found := make([]bool, len(keys))
	for i, key := range keys {
		_, found[i] = v.stamps[string(key)]
	}
	return found, nil
}
