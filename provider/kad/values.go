package kad

import (
	"context"
	"errors"
	"slices"

	"herald/provider/internal/keyspace"
)

// Value is a DHT value record, such as an IPNS name's.
type Value struct {
	Key  string
	Data []byte
}

// Region returns the number of the region that holds a DHT key.
func Region(key string) int { return keyspace.Locate([]byte(key)).Region() }

// PutValues stores each record on its closest live servers, and returns how
// many took it. Records in one region share their visits. Of records with the
// same key the last is sent.
func (d *DHT) PutValues(ctx context.Context, records []Value) ([]int, error) {
	values := make(map[string][]byte, len(records))
	var keys []keyspace.Key
	for _, record := range records {
		if record.Key == "" {
			return nil, errors.New("a value record needs a key")
		}
		if _, repeated := values[record.Key]; !repeated {
			keys = append(keys, keyspace.NewKey([]byte(record.Key)))
		}
		values[record.Key] = record.Data
	}
	slices.SortFunc(keys, keyspace.Compare)
	held, err := d.sender.Put(ctx, keys, values)
	if err != nil {
		return nil, err
	}
	holders := make([]int, len(records))
	for i, record := range records {
		at, _ := slices.BinarySearchFunc(keys, keyspace.NewKey([]byte(record.Key)), keyspace.Compare)
		holders[i] = held[at]
	}
	return holders, nil
}

// GetValues asks the closest live servers of each key for its record. Keys in one
// region share their visits. It calls found concurrently, with each record that a
// server returns; the caller validates them.
func (d *DHT) GetValues(ctx context.Context, keys []string, found func(Value)) error {
	var placed []keyspace.Key
	for _, key := range slices.Compact(slices.Sorted(slices.Values(keys))) {
		if key == "" {
			return errors.New("a value record needs a key")
		}
		placed = append(placed, keyspace.NewKey([]byte(key)))
	}
	slices.SortFunc(placed, keyspace.Compare)
	return d.sender.Get(ctx, placed, func(key, value []byte) { found(Value{Key: string(key), Data: value}) })
}

// ReadyForValues returns why PutValues cannot work now, or nil. Unlike provider
// records, values need no address of this node.
func (d *DHT) ReadyForValues() error { return d.sender.Ready() }
