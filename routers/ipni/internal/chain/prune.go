package chain

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"strconv"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipld/go-ipld-prime"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	"github.com/ipni/go-libipni/ingest/schema"
)

const (
	// A chunk of up to about eight keys may come out the same a second time, in
	// spite of the shuffle, and then be taken from a cache. Such chunks are kept,
	// so that the node knows that they were fetched.
	smallChunkBytes = 320
	// minHistoryBytes spares a small chain from being restarted time and again.
	minHistoryBytes = 32 << 10
)

// inventory is what the chain consists of, from its head back.
type inventory struct {
	// listings are the contexts that have not been withdrawn, newest first.
	listings []listing
	// needed names the blocks that a new indexer would fetch, and small the small
	// chunks of withdrawn contexts.
	needed, small map[string]bool
	// uniqueChunks are the needed chunks that are not small.
	uniqueChunks []string
	// listedBytes are the blocks of the listings, and historyBytes all others.
	listedBytes, historyBytes int
}

type listing struct {
	contextID []byte
	entries   ipld.Link
}

// takeInventory is called with commitMu held.
func (c *Chain) takeInventory(ctx context.Context) (*inventory, error) {
	committed, err := c.committedLocked(ctx)
	if err != nil {
		return nil, err
	}
	inv := &inventory{needed: map[string]bool{}, small: map[string]bool{}}
	superseded := map[string]bool{}
	for id := committed.Head; id.Defined() && ctx.Err() == nil; {
		ad, size, err := c.loadAd(ctx, id)
		if err != nil {
			return nil, err
		}
		inv.needed[blockName(id)], id = true, ad.PreviousCid()
		keyless := ad.Entries == schema.NoEntries
		switch {
		case keyless:
			inv.historyBytes += size
		case superseded[string(ad.ContextID)]:
			inv.historyBytes += size
			err = c.noteIfSmall(ctx, inv, ad.Entries.(cidlink.Link).Cid)
		default:
			inv.listings, inv.listedBytes = append(inv.listings, listing{ad.ContextID, ad.Entries}), inv.listedBytes+size
			err = c.noteChunks(ctx, inv, ad.Entries.(cidlink.Link).Cid)
		}
		if err != nil {
			return nil, err
		}
		if ad.IsRm || !keyless {
			superseded[string(ad.ContextID)] = true
		}
	}
	return inv, ctx.Err()
}

func (c *Chain) noteChunks(ctx context.Context, inv *inventory, id cid.Cid) error {
	for id.Defined() && !inv.needed[blockName(id)] {
		stored, err := c.loadStored(ctx, id)
		if err != nil {
			return err
		}
		inv.needed[blockName(id)], inv.listedBytes = true, inv.listedBytes+len(stored)
		if len(stored) > smallChunkBytes {
			inv.uniqueChunks = append(inv.uniqueChunks, blockName(id))
		}
		if id, err = nextChunk(stored); err != nil {
			return err
		}
	}
	return nil
}

func (c *Chain) noteIfSmall(ctx context.Context, inv *inventory, id cid.Cid) error {
	size, err := c.ds.GetSize(ctx, blockKey(id))
	if errors.Is(err, datastore.ErrNotFound) {
		return nil
	}
	if err == nil && size <= smallChunkBytes && !c.unfetched.has(blockName(id)) {
		inv.small[blockName(id)], inv.historyBytes = true, inv.historyBytes+size
	}
	return err
}

func (c *Chain) prune(ctx context.Context) error {
	c.commitMu.Lock()
	defer c.commitMu.Unlock()
	return c.pruneLocked(ctx)
}

// pruneLocked deletes the chunks of withdrawn contexts, which indexers skip, and
// whatever the head does not lead to.
func (c *Chain) pruneLocked(ctx context.Context) error {
	inv, err := c.takeInventory(ctx)
	if errors.Is(err, errDamaged) {
		// Indexers that follow the chain can still be told of changes.
		log.Errorf("the advertisement chain cannot be pruned, and a new indexer cannot read all of it: %v", err)
		return nil
	}
	if err != nil {
		return err
	}
	numbers := map[string]bool{}
	for _, l := range inv.listings {
		number, _ := binary.Uvarint(l.contextID)
		numbers[strconv.FormatUint(number, 10)] = true
	}
	// The marks go last, since a block without one passes for fetched.
	if err := deleteWhere(ctx, c.ds, blockPrefix, func(name string) bool { return !inv.needed[name] && !inv.small[name] }); err != nil {
		return err
	}
	if err := deleteWhere(ctx, c.ds, contextIDPrefix, func(number string) bool { return !numbers[number] }); err != nil {
		return err
	}
	if err := c.unfetched.retain(ctx, c.ds, inv.needed); err != nil {
		return err
	}
	c.leftovers = false
	c.historyRoom.Store(int64(max(inv.listedBytes, minHistoryBytes) - inv.historyBytes))
	return nil
}

// Overgrown reports whether most of the chain's blocks are history.
func (c *Chain) Overgrown() bool { return c.historyRoom.Load() < 0 }

// Restart begins a new chain that lists the present contexts, and deletes the
// old one. An indexer that has not read that to its end would miss removals, so
// nothing happens unless head, which indexers have, is still the head.
func (c *Chain) Restart(ctx context.Context, head cid.Cid) error {
	err := c.commit(ctx, func(d *draft) error {
		if d.Head != head {
			return nil
		}
		// The first advertisement must be one that no indexer has processed.
		d.Head = cid.Undef
		if err := d.renew(ctx); err != nil {
			return err
		}
		return d.repeatListings(ctx)
	})
	if err != nil {
		return err
	}
	return c.prune(ctx)
}

// repeatListings advertises each context again, with the chunks that it has.
func (d *draft) repeatListings(ctx context.Context) error {
	inv, err := d.chain.takeInventory(ctx)
	if err != nil {
		return err
	}
	for _, l := range slices.Backward(inv.listings) {
		if err := d.advertise(ctx, schema.Advertisement{Entries: l.entries, ContextID: l.contextID, Metadata: d.chain.metadata}); err != nil {
			return err
		}
	}
	return nil
}
