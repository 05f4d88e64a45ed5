// Package storage decides where a DHT keeps its records, and for how long.
package storage

import (
	"context"
	"net/url"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// Stock Kubo keeps the records of all its DHTs under two prefixes of the repo's
// datastore. Each of our namespaces has the same two.
const (
	providersPrefix = records.ProvidersKeyPrefix
	valuesPrefix    = "/dht"
)

var (
	rootPrefix   = datastore.NewKey("/herald/dht")
	inheritedKey = datastore.NewKey("/inherited")
)

// Namespace returns the part of the repo's datastore that belongs to a protocol.
// Amino's is stock's, so that it survives a change of binary in either direction.
func Namespace(repo datastore.Batching, id protocol.ID) datastore.Batching {
	if id == amino.ProtocolID {
		return repo
	}
	return namespace.Wrap(repo, rootPrefix.ChildString(url.PathEscape(string(id))))
}

// Values returns the part of a namespace that holds value records.
func Values(space datastore.Batching) datastore.Batching {
	return namespace.Wrap(space, datastore.NewKey(valuesPrefix))
}

// Inherit copies stock's records into a namespace, once, with their ages. It
// replaces nothing, so it can be cut short and run again.
func Inherit(ctx context.Context, repo, space datastore.Batching) error {
	if done, err := space.Has(ctx, inheritedKey); done || err != nil {
		return err
	}
	for _, prefix := range []string{valuesPrefix, providersPrefix} {
		if err := copyMissing(ctx, repo, space, prefix); err != nil {
			return err
		}
	}
	return space.Put(ctx, inheritedKey, []byte{1})
}

func copyMissing(ctx context.Context, from, to datastore.Batching, prefix string) error {
	// Some datastores sync each commit to disk.
	const batchSize = 1024
	batch, err := to.Batch(ctx)
	if err != nil {
		return err
	}
	batched := 0
	for entry, err := range datastore.QueryIter(ctx, from, query.Query{Prefix: prefix}) {
		if err != nil {
			return err
		}
		key := datastore.RawKey(entry.Key)
		present, err := to.Has(ctx, key)
		if err != nil {
			return err
		}
		if present {
			continue
		}
		if err := batch.Put(ctx, key, entry.Value); err != nil {
			return err
		}
		if batched++; batched%batchSize == 0 {
			if err := batch.Commit(ctx); err != nil {
				return err
			}
			if batch, err = to.Batch(ctx); err != nil {
				return err
			}
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return batch.Commit(ctx)
}
