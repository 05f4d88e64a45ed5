package migrations

import (
	"context"
	"fmt"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// StockDHT is where stock Kubo's sweep keeps its queue and progress for one DHT.
type StockDHT string

// The accelerated client replaces both halves of the dual DHT.
const (
	StockWAN         StockDHT = "/provider/wan"
	StockLAN         StockDHT = "/provider/lan"
	StockAccelerated StockDHT = "/provider"
)

var stockDHTs = []StockDHT{StockWAN, StockLAN, StockAccelerated}

// queue holds <position>/<bit prefix>, each with its multihashes end to end.
// Stock reads it at start and writes it at shutdown.
func (d StockDHT) queue() datastore.Key { return datastore.NewKey(string(d) + "/pqueue") }

// history holds <Unix time in hex>/<bit prefix> for each region reprovided. At
// start, stock reprovides the regions that have no entry within its interval.
func (d StockDHT) history() datastore.Key { return datastore.NewKey(string(d) + "/history") }

var (
	// stockBuffer holds requests on their way to the queues, as
	// <counter>/<operation and multihash in base64url>.
	stockBuffer = datastore.NewKey("/provider/dsq-bprov")
	// stockActiveSlot holds one byte, which names the keystore directory in use.
	stockActiveSlot = datastore.NewKey("/provider/keystore/active")
)

// ownMark tells what Herald left for stock from what stock wrote. It starts the
// position of a queue entry, and is the value of a history entry.
const ownMark = "herald"

// eachEntry visits what is stored under prefix.
func eachEntry(ctx context.Context, ds datastore.Read, prefix datastore.Key, visit func(key datastore.Key, value []byte) error) error {
	results, err := ds.Query(ctx, query.Query{Prefix: prefix.String()})
	if err != nil {
		return fmt.Errorf("reading %s: %w", prefix, err)
	}
	defer func() { _ = results.Close() }()
	for ctx.Err() == nil {
		entry, ok := results.NextSync()
		if entry.Error != nil {
			return fmt.Errorf("reading %s: %w", prefix, entry.Error)
		}
		if !ok {
			return nil
		}
		if err := visit(datastore.RawKey(entry.Key), entry.Value); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// deleteWhere removes the entries under prefix that match.
func deleteWhere(ctx context.Context, ds datastore.Batching, prefix datastore.Key, match func(key datastore.Key, value []byte) bool) error {
	var matched []datastore.Key
	err := eachEntry(ctx, ds, prefix, func(key datastore.Key, value []byte) error {
		if match(key, value) {
			matched = append(matched, key)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return deleteAll(ctx, ds, matched)
}

func deleteAll(ctx context.Context, ds datastore.Batching, entries []datastore.Key) error {
	return commitEach(ctx, ds, entries, func(batch datastore.Batch, entry datastore.Key) error {
		return batch.Delete(ctx, entry)
	})
}
