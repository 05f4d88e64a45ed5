package migrations

import (
	"context"
	"encoding/base64"
	"slices"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"
)

// The operations in stock's buffer.
const (
	bufferedOnce  = 0
	bufferedStart = 1
	bufferedForce = 2
	bufferedStop  = 3
)

// longestKey is the longest multihash that DHT servers, and the provider, accept.
const longestKey = 80

// queueMover moves entries of stock's queues to a provider in batches.
type queueMover struct {
	repo   datastore.Batching
	heir   Heir
	result *Inheritance

	entries    []datastore.Key
	once, kept []multihash.Multihash
}

// moveQueue takes the keys as kept ones, for the queue does not say which are.
// The next walk drops the others once they are announced.
func (m *queueMover) moveQueue(ctx context.Context, d StockDHT) error {
	err := eachEntry(ctx, m.repo, d.queue(), func(entry datastore.Key, value []byte) error {
		keys, whole := splitMultihashes(value)
		if m.kept = append(m.kept, keys...); !whole {
			m.result.Unreadable++
		}
		return m.taken(ctx, entry)
	})
	if err != nil {
		return err
	}
	return m.flush(ctx)
}

func (m *queueMover) moveBuffer(ctx context.Context) error {
	err := eachEntry(ctx, m.repo, stockBuffer, func(entry datastore.Key, _ []byte) error {
		switch operation, key, ok := parseBuffered(entry.BaseNamespace()); {
		case !ok:
			m.result.Unreadable++
		case operation == bufferedOnce:
			m.once = append(m.once, key)
		case operation == bufferedStart || operation == bufferedForce:
			m.kept = append(m.kept, key)
		}
		return m.taken(ctx, entry)
	})
	if err != nil {
		return err
	}
	return m.flush(ctx)
}

func (m *queueMover) taken(ctx context.Context, entry datastore.Key) error {
	if m.entries = append(m.entries, entry); max(len(m.entries), len(m.once)+len(m.kept)) < queueBatchSize {
		return nil
	}
	return m.flush(ctx)
}

func (m *queueMover) flush(ctx context.Context) error {
	if len(m.entries) == 0 {
		return nil
	}
	once, kept := announceable(m.once), announceable(m.kept)
	if err := m.heir.ProvideOnce(once...); err != nil {
		return err
	}
	// Forced, or a receipt from before stock ran would count for these requests.
	if err := m.heir.StartProviding(true, kept...); err != nil {
		return err
	}
	if err := m.heir.Sync(ctx); err != nil {
		return err
	}
	m.result.Queued += len(once) + len(kept)
	entries := m.entries
	m.entries, m.once, m.kept = nil, nil, nil
	return deleteAll(ctx, m.repo, entries)
}

func announceable(keys []multihash.Multihash) []multihash.Multihash {
	return slices.DeleteFunc(keys, func(key multihash.Multihash) bool { return len(key) > longestKey })
}

// splitMultihashes returns the keys before any damage, and whether that was all.
func splitMultihashes(data []byte) (keys []multihash.Multihash, whole bool) {
	for len(data) > 0 {
		length, key, err := multihash.MHFromBytes(data)
		if err != nil {
			return keys, false
		}
		keys, data = append(keys, key), data[length:]
	}
	return keys, true
}

func parseBuffered(name string) (operation byte, key multihash.Multihash, ok bool) {
	item, err := base64.RawURLEncoding.DecodeString(name)
	if err != nil || len(item) == 0 || item[0] > bufferedStop {
		return 0, nil, false
	}
	key, err = multihash.Cast(item[1:])
	return item[0], key, err == nil
}
