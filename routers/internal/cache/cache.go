// Package cache has the router that remembers another's answers.
package cache

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/routers/internal/finder"
)

// maxEntryBytes bounds the IDs and addresses of one entry: about 100 providers.
const maxEntryBytes = 64 << 10

// Config sets up a Cache.
type Config struct {
	MaxEntries int
	// TTL is how long an answer is kept, and NegativeTTL the lack of one.
	TTL, NegativeTTL time.Duration
}

// Cache is a router in front of another.
type Cache struct {
	finder.Routing
	config Config
	inner  routing.Routing
	store  store
}

// result is a peer or a record.
type result struct {
	peer  peer.AddrInfo
	value []byte
}

// distinct counts results as a look-up's count does: a provider that came again
// with a new address is still one.
func distinct(results []result) int {
	peers := map[peer.ID]bool{}
	for _, r := range results {
		peers[r.peer.ID] = true
	}
	return len(peers)
}

// New returns an empty cache.
func New(inner routing.Routing, config Config) (*Cache, error) {
	entries, err := simplelru.NewLRU[topic, entry](config.MaxEntries, nil)
	if err != nil {
		return nil, err
	}
	c := &Cache{config: config, inner: inner}
	c.Routing = finder.Over(c)
	c.store = store{keep: c.keep, entries: entries, flights: map[question]*flight{}, hits: map[configschema.Method]*atomic.Int64{}}
	for _, method := range configschema.Methods() {
		c.store.hits[method] = new(atomic.Int64)
	}
	return c, nil
}

// Close has nothing to do: no work outlives its askers.
func (*Cache) Close() error { return nil }

// Hits counts the calls that caused no look-up of their own.
func (c *Cache) Hits(method configschema.Method) int64 { return c.store.hits[method].Load() }

// Providers implements finder.Finder.
func (c *Cache) Providers(ctx context.Context, key cid.Cid, count int, found func(peer.AddrInfo)) error {
	q := question{topic: topic{configschema.FindProviders, string(key.Hash())}, count: count}
	if count == 0 {
		q.count = everything
	}
	return c.peers(ctx, q, found, func(ctx context.Context, found func(peer.AddrInfo)) error {
		return finder.Of(c.inner).Providers(ctx, key, count, found)
	})
}

// Peer implements finder.Finder.
func (c *Cache) Peer(ctx context.Context, id peer.ID, found func(peer.AddrInfo)) error {
	q := question{topic: topic{configschema.FindPeers, string(id)}, count: 1}
	return c.peers(ctx, q, found, func(ctx context.Context, found func(peer.AddrInfo)) error {
		return finder.Of(c.inner).Peer(ctx, id, found)
	})
}

func (c *Cache) peers(ctx context.Context, q question, found func(peer.AddrInfo), find func(context.Context, func(peer.AddrInfo)) error) error {
	return c.store.ask(ctx, q, func(ctx context.Context, found func(result)) error {
		return find(ctx, func(info peer.AddrInfo) { found(result{peer: info}) })
	}, func(r result) {
		found(peer.AddrInfo{ID: r.peer.ID, Addrs: slices.Clone(r.peer.Addrs)})
	})
}

// Values implements finder.Finder.
func (c *Cache) Values(ctx context.Context, query finder.Query, found func([]byte)) error {
	var options routing.Options
	if err := options.Apply(query.Options...); err != nil || options.Offline || options.Expired {
		return finder.Of(c.inner).Values(ctx, query, found) // another question than the one remembered
	}
	q := question{topic{configschema.GetIPNS, query.Key}, everything, query.Search}
	return c.store.ask(ctx, q, func(ctx context.Context, found func(result)) error {
		return finder.Of(c.inner).Values(ctx, query, func(value []byte) { found(result{value: value}) })
	}, func(r result) { found(slices.Clone(r.value)) })
}

// PutValue passes through.
func (c *Cache) PutValue(ctx context.Context, key string, value []byte, options ...routing.Option) error {
	defer c.Forget(key)
	return c.inner.PutValue(ctx, key, value, options...)
}

// Provide passes through.
func (c *Cache) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	return c.inner.Provide(ctx, key, announce)
}

// Forget drops what is known of a record that has been written.
func (c *Cache) Forget(key string) { c.store.forget(topic{configschema.GetIPNS, key}) }

func (c *Cache) keep(q question, results []result, covers int) entry {
	now := time.Now().Round(0)
	switch {
	case len(results) == 0:
		return entry{covers: covers, expires: now.Add(c.config.NegativeTTL)}
	case q.method == configschema.GetIPNS:
		newest := results[len(results)-1]
		return entry{results: []result{newest}, covers: covers, expires: now.Add(min(c.config.TTL, shelfLife(q.key, newest.value, now)))}
	}
	size := 0
	for i, r := range results {
		size += len(r.peer.ID)
		for _, addr := range r.peer.Addrs {
			size += len(addr.Bytes())
		}
		if size > maxEntryBytes {
			results, covers = results[:i], distinct(results[:i])
			break
		}
	}
	return entry{results: slices.Clone(results), covers: covers, expires: now.Add(c.config.TTL)}
}

// shelfLife is how long a record itself allows to be cached.
func shelfLife(key string, value []byte, now time.Time) time.Duration {
	const forever = time.Duration(1<<63 - 1)
	if !strings.HasPrefix(key, "/ipns/") {
		return forever
	}
	record, err := ipns.UnmarshalRecord(value)
	if err != nil {
		return 0
	}
	end, err := record.Validity()
	if err != nil {
		return 0
	}
	ttl, err := record.TTL()
	if err != nil {
		ttl = forever
	}
	return min(ttl, end.Sub(now))
}
