package migrations

import (
	"context"
	"encoding/base64"
	"fmt"
	"path"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/multiformats/go-multihash"
)

// queueBatchSize bounds both memory and the work that a crash repeats.
const queueBatchSize = 4096

var (
	// legacyQueuePrefix is where boxo's provider keeps its queue, as
	// <counter>/<CID in base64url> with no value.
	legacyQueuePrefix = datastore.NewKey("/provider/dsq-provide")
	// backlogPrefix holds a LegacyBacklog, as <CID in base64url> with no value.
	backlogPrefix = datastore.NewKey("/herald/legacy-backlog")
	// oncePrefix holds a LegacyOnce, in the same form.
	oncePrefix = datastore.NewKey("/herald/legacy-once")
)

// Intake is the side of a provider that takes over keys.
type Intake interface {
	ProvideOnce(keys ...multihash.Multihash) error
	Sync(ctx context.Context) error
}

// TakeOverLegacyQueue moves all that waits for the legacy provider, which must
// not be running, from the repo's datastore to intake, and returns how many keys
// that was. An entry is deleted only once intake has it durably.
//
// The legacy queue does not say which keys are to be reprovided. All are taken
// as one-off keys, and the strategy walk finds the others.
func TakeOverLegacyQueue(ctx context.Context, repo datastore.Batching, intake Intake) (int, error) {
	accept := func(ctx context.Context, keys []multihash.Multihash) error {
		if err := intake.ProvideOnce(keys...); err != nil {
			return err
		}
		return intake.Sync(ctx)
	}
	total := 0
	for _, prefix := range []datastore.Key{legacyQueuePrefix, backlogPrefix, oncePrefix} {
		moved, err := drainQueue(ctx, repo, prefix, queueBatchSize, accept)
		if total += moved; err != nil {
			return total, err
		}
	}
	return total, nil
}

// LegacyBacklog holds the keys that Herald had queued when the node was switched
// to the legacy provider, until they are announced.
//
// They are not put in the legacy provider's own queue. That one is emptied at
// start-up, before there are peers, and drops each key that fails.
type LegacyBacklog struct {
	// Repo is the repo's whole datastore.
	Repo datastore.Batching
}

// Fill durably adds the keys that each yields. After an error it can be run again.
func (b LegacyBacklog) Fill(ctx context.Context, each func(add func(multihash.Multihash) error) error) error {
	var pending []datastore.Key
	flush := func() error {
		err := commitEach(ctx, b.Repo, pending, func(batch datastore.Batch, entry datastore.Key) error {
			return batch.Put(ctx, entry, nil)
		})
		pending = pending[:0]
		return err
	}
	err := each(func(key multihash.Multihash) error {
		if pending = append(pending, entryOf(backlogPrefix, key)); len(pending) < queueBatchSize {
			return nil
		}
		return flush()
	})
	if err != nil {
		return err
	}
	if err := flush(); err != nil {
		return err
	}
	return b.Repo.Sync(ctx, backlogPrefix)
}

// Drain passes the keys to announce, batchSize at a time, and removes each batch
// for which it returns nil. It stops at the first error, and returns the number
// of keys removed.
func (b LegacyBacklog) Drain(ctx context.Context, batchSize int, announce func(context.Context, []multihash.Multihash) error) (int, error) {
	return drainQueue(ctx, b.Repo, backlogPrefix, batchSize, announce)
}

// Clear drops all keys and returns their number.
func (b LegacyBacklog) Clear(ctx context.Context) (int, error) {
	return b.Drain(ctx, queueBatchSize, func(context.Context, []multihash.Multihash) error { return nil })
}

// LegacyOnce notes the keys that the legacy provider was given by name, until it
// has sent them. It drops those in hand when it stops, and no walk brings them back.
type LegacyOnce struct {
	// Repo is the repo's whole datastore.
	Repo datastore.Batching
}

// Note adds keys. Like the legacy provider's own queue, it does not sync.
func (o LegacyOnce) Note(ctx context.Context, keys []multihash.Multihash) error {
	for _, key := range keys {
		if err := o.Repo.Put(ctx, entryOf(oncePrefix, key), nil); err != nil {
			return err
		}
	}
	return nil
}

// Sent removes a key. Most were never noted, and cost no write.
func (o LegacyOnce) Sent(ctx context.Context, key multihash.Multihash) error {
	entry := entryOf(oncePrefix, key)
	if noted, err := o.Repo.Has(ctx, entry); !noted || err != nil {
		return err
	}
	return o.Repo.Delete(ctx, entry)
}

// Drain works as LegacyBacklog.Drain does.
func (o LegacyOnce) Drain(ctx context.Context, batchSize int, announce func(context.Context, []multihash.Multihash) error) (int, error) {
	return drainQueue(ctx, o.Repo, oncePrefix, batchSize, announce)
}

// Clear drops all keys.
func (o LegacyOnce) Clear(ctx context.Context) error {
	_, err := o.Drain(ctx, queueBatchSize, func(context.Context, []multihash.Multihash) error { return nil })
	return err
}

func entryOf(prefix datastore.Key, key multihash.Multihash) datastore.Key {
	return prefix.ChildString(base64.RawURLEncoding.EncodeToString(cid.NewCidV1(cid.Raw, key).Bytes()))
}

func drainQueue(ctx context.Context, repo datastore.Batching, prefix datastore.Key, batchSize int, accept func(context.Context, []multihash.Multihash) error) (moved int, err error) {
	results, err := repo.Query(ctx, query.Query{Prefix: prefix.String(), KeysOnly: true})
	if err != nil {
		return 0, fmt.Errorf("reading %s: %w", prefix, err)
	}
	defer func() { _ = results.Close() }()

	for ctx.Err() == nil {
		entries, keys, err := readQueueBatch(results, batchSize)
		if err != nil {
			return moved, fmt.Errorf("reading %s: %w", prefix, err)
		}
		if len(keys) == 0 {
			break
		}
		if err := accept(ctx, keys); err != nil {
			return moved, err
		}
		err = commitEach(ctx, repo, entries, func(batch datastore.Batch, entry datastore.Key) error {
			return batch.Delete(ctx, entry)
		})
		if err != nil {
			return moved, fmt.Errorf("deleting from %s: %w", prefix, err)
		}
		moved += len(keys)
	}
	return moved, ctx.Err()
}

// readQueueBatch passes over entries that name no CID, and so leaves them stored.
func readQueueBatch(results query.Results, size int) (entries []datastore.Key, keys []multihash.Multihash, err error) {
	for len(keys) < size {
		entry, ok := results.NextSync()
		if entry.Error != nil {
			return nil, nil, entry.Error
		}
		if !ok {
			break
		}
		item, err := base64.RawURLEncoding.DecodeString(path.Base(entry.Key))
		if err != nil {
			continue
		}
		if c, err := cid.Cast(item); err == nil {
			entries, keys = append(entries, datastore.RawKey(entry.Key)), append(keys, c.Hash())
		}
	}
	return entries, keys, nil
}

func commitEach(ctx context.Context, repo datastore.Batching, entries []datastore.Key, change func(datastore.Batch, datastore.Key) error) error {
	if len(entries) == 0 {
		return nil
	}
	batch, err := repo.Batch(ctx)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if err := change(batch, entry); err != nil {
			return err
		}
	}
	return batch.Commit(ctx)
}
