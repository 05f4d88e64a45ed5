package chain

import (
	"context"
	"maps"
	"sync"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

const unfetchedPrefix = "/u"

func unfetchedKey(name string) datastore.Key { return datastore.RawKey(unfetchedPrefix + "/" + name) }

// unfetched is the copy in memory of what is under unfetchedPrefix.
type unfetched struct {
	mu sync.Mutex
	// Both hold the names of blocks.
	ads, chunks map[string]bool
}

func (u *unfetched) load(ctx context.Context, ds datastore.Datastore) error {
	u.ads, u.chunks = map[string]bool{}, map[string]bool{}
	return eachEntry(ctx, ds, query.Query{Prefix: unfetchedPrefix}, func(e query.Entry) error {
		u.add(datastore.RawKey(e.Key).BaseNamespace(), Kind(e.Value))
		return nil
	})
}

func (u *unfetched) store(ctx context.Context, w *writer, name string, kind Kind) error {
	u.add(name, kind)
	return w.put(ctx, unfetchedKey(name), []byte(kind))
}

func (u *unfetched) add(name string, kind Kind) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if kind == Chunk {
		u.chunks[name] = true
	} else {
		u.ads[name] = true
	}
}

func (u *unfetched) has(name string) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.ads[name] || u.chunks[name]
}

func (u *unfetched) remove(name string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.ads, name)
	delete(u.chunks, name)
}

// retain drops the blocks that no indexer has a reason to fetch.
func (u *unfetched) retain(ctx context.Context, ds datastore.Batching, wanted map[string]bool) error {
	u.mu.Lock()
	for _, names := range []map[string]bool{u.ads, u.chunks} {
		for name := range names {
			if !wanted[name] {
				delete(names, name)
			}
		}
	}
	u.mu.Unlock()
	return deleteWhere(ctx, ds, unfetchedPrefix, func(name string) bool { return !wanted[name] })
}

// Unfetched counts the blocks that an indexer needs, and that nobody has fetched.
func (c *Chain) Unfetched() (ads, chunks int) {
	c.unfetched.mu.Lock()
	defer c.unfetched.mu.Unlock()
	return len(c.unfetched.ads), len(c.unfetched.chunks)
}

// HeadFetched reports whether anyone has fetched the head.
func (c *Chain) HeadFetched() bool { return !c.unfetched.has(blockName(c.Head())) }

// excuseAds stops waiting for the present advertisements. An indexer never asks
// again for one that it has, and a crash may have lost the note of that fetch.
func (c *Chain) excuseAds(ctx context.Context) error {
	c.commitMu.Lock()
	defer c.commitMu.Unlock()
	c.unfetched.mu.Lock()
	chunks := maps.Clone(c.unfetched.chunks)
	c.unfetched.mu.Unlock()
	return c.unfetched.retain(ctx, c.ds, chunks)
}

// MarkFetched notes that all of a block was sent.
func (c *Chain) MarkFetched(ctx context.Context, b Block) error {
	name := blockName(b.ID)
	defer c.unfetched.remove(name)
	return c.ds.Delete(ctx, unfetchedKey(name))
}

// ExpectFetch counts the listed keys as unfetched again.
func (c *Chain) ExpectFetch(ctx context.Context) error {
	c.commitMu.Lock()
	defer c.commitMu.Unlock()
	inv, err := c.takeInventory(ctx)
	if err != nil {
		return err
	}
	w := &writer{ds: c.ds}
	for _, name := range inv.uniqueChunks {
		if err := c.unfetched.store(ctx, w, name, Chunk); err != nil {
			return err
		}
	}
	return w.flush(ctx)
}
