package index

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"

	"herald/internal/checksum"
	"herald/internal/signal"
	"herald/provider/internal/keyspace"
)

const (
	journalPrefix = "/journal"

	// chunkBytes is the size of one stored journal value: about 7,000 keys.
	chunkBytes = 256 << 10
	// maxBufferedChunks bounds memory while the disk is slow or full.
	maxBufferedChunks = 8
)

func journalKey(number uint64) datastore.Key { return numberedKey(journalPrefix, number) }

// journal makes requests durable in groups, so that no key costs a disk sync.
type journal struct {
	ds datastore.Datastore

	mu       sync.Mutex
	buffered [][]byte
	closed   bool

	flushMu  signal.Mutex
	unsynced bool
	// end is the number of the next chunk to be written.
	end atomic.Uint64
	// overflowed is set when keys were turned away.
	overflowed atomic.Bool
}

func (j *journal) append(ctx context.Context, op Op, audience Audience, keys []multihash.Multihash) error {
	for len(keys) > 0 {
		taken, err := j.buffer(op, audience, keys)
		if err != nil {
			return err
		}
		if keys = keys[taken:]; len(keys) > 0 {
			if err := j.flush(ctx); err != nil {
				j.overflowed.Store(true)
				return err
			}
		}
	}
	return nil
}

func (j *journal) buffer(op Op, audience Audience, keys []multihash.Multihash) (taken int, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.closed {
		return 0, ErrClosed
	}
	for i, key := range keys {
		last := len(j.buffered) - 1
		if last < 0 || len(j.buffered[last]) >= chunkBytes {
			if len(j.buffered) >= maxBufferedChunks {
				return i, nil
			}
			j.buffered = append(j.buffered, nil)
			last++
		}
		j.buffered[last] = appendRequest(j.buffered[last], op, audience, key)
	}
	return len(keys), nil
}

// flush stores what is buffered. What it cannot store stays buffered.
func (j *journal) flush(ctx context.Context) error {
	if err := j.flushMu.LockContext(ctx); err != nil {
		return err
	}
	defer j.flushMu.Unlock()
	j.mu.Lock()
	chunks := j.buffered
	j.buffered = nil
	j.mu.Unlock()

	for i, chunk := range chunks {
		if err := j.ds.Put(ctx, journalKey(j.end.Load()), checksum.Append(slices.Clip(chunk))); err != nil {
			j.mu.Lock()
			j.buffered = append(chunks[i:], j.buffered...)
			j.mu.Unlock()
			return fmt.Errorf("storing new keys: %w", err)
		}
		j.end.Add(1)
		j.unsynced = true
	}
	if j.unsynced {
		if err := j.ds.Sync(ctx, datastore.RawKey(journalPrefix)); err != nil {
			return fmt.Errorf("storing new keys: %w", err)
		}
		j.unsynced = false
	}
	return nil
}

func (j *journal) close(ctx context.Context) error {
	j.mu.Lock()
	j.closed = true
	j.mu.Unlock()
	return j.flush(ctx)
}

// read appends the requests of one chunk. A damaged chunk is set aside.
func (j *journal) read(ctx context.Context, number uint64, requests []request) (_ []request, damaged bool, err error) {
	value, err := j.ds.Get(ctx, journalKey(number))
	if errors.Is(err, datastore.ErrNotFound) {
		return requests, false, nil
	}
	if err != nil {
		return nil, false, err
	}
	if body, err := checksum.Verify(value); err == nil {
		if decoded, err := decodeRequests(requests, body); err == nil {
			return decoded, false, nil
		}
	}
	return requests, true, j.ds.Put(ctx, asidePrefix.Child(journalKey(number)), value)
}

func appendRequest(chunk []byte, op Op, audience Audience, key []byte) []byte {
	if audience == Everyone {
		chunk = append(chunk, byte(op))
	} else {
		chunk = binary.AppendUvarint(append(chunk, byte(op)|extended), uint64(audience))
	}
	return append(append(chunk, byte(len(key))), key...)
}

func decodeRequests(requests []request, body []byte) ([]request, error) {
	for len(body) > 0 {
		op, audience, width := Op(body[0]&^extended), uint64(Everyone), 0
		if body[0]&extended != 0 {
			if audience, width = binary.Uvarint(body[1:]); width <= 0 {
				return nil, checksum.ErrDamaged
			}
		}
		key, rest, ok := cutKey(body[1+width:])
		if !ok || op < Keep || op > Renew {
			return nil, checksum.ErrDamaged
		}
		requests = append(requests, request{keyspace.NewKey(key), op, Audience(audience)})
		body = rest
	}
	return requests, nil
}
