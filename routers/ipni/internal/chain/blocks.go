package chain

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipld/go-ipld-prime"
	"github.com/ipld/go-ipld-prime/codec/dagcbor"
	"github.com/ipld/go-ipld-prime/codec/dagjson"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	"github.com/ipni/go-libipni/ingest/schema"
	"github.com/multiformats/go-multihash"
)

// The IPNI specification's limits.
const (
	// MaxChunks is the most chunks that one advertisement may link.
	MaxChunks     = 400
	maxBlockBytes = 4_000_000
)

const blockPrefix = "/b"

// Kind says what a block is. The values are stored.
type Kind string

// The kinds of block.
const (
	Chunk         Kind = "c"
	Advertisement Kind = "a"
)

// Block is a block of the chain as it is served.
type Block struct {
	ID cid.Cid
	// Data is DAG-JSON.
	Data []byte
	Kind Kind
	// Oldest marks the advertisement at the start of the chain.
	Oldest bool
	// Unfetched is set until MarkFetched.
	Unfetched bool
}

var errDamaged = errors.New("a block of the chain is damaged or missing")

func blockName(c cid.Cid) string { return base64.RawURLEncoding.EncodeToString(c.Hash()) }

func blockKey(c cid.Cid) datastore.Key { return datastore.RawKey(blockPrefix + "/" + blockName(c)) }

// putBlock names a block by its DAG-JSON form, which the publisher serves, and
// stores it as DAG-CBOR, in little over half the space.
func (d *draft) putBlock(ctx context.Context, kind Kind, block interface{ ToNode() (ipld.Node, error) }) (cid.Cid, error) {
	node, err := block.ToNode()
	if err != nil {
		return cid.Undef, err
	}
	served, err := ipld.Encode(node, dagjson.Encode)
	if err != nil {
		return cid.Undef, err
	}
	if len(served) >= maxBlockBytes {
		return cid.Undef, fmt.Errorf("a block of %d bytes is more than indexers accept: lower ChunkSize", len(served))
	}
	id, err := schema.Linkproto.Sum(served)
	if err != nil {
		return cid.Undef, err
	}
	// A chunk that was fetched before may come from a cache this time.
	if known, err := d.chain.ds.Has(ctx, blockKey(id)); err != nil || known && kind == Chunk {
		return id, err
	}
	stored, err := ipld.Encode(node, dagcbor.Encode)
	if err != nil {
		return cid.Undef, err
	}
	if err := d.chain.unfetched.store(ctx, d.writer, blockName(id), kind); err != nil {
		return cid.Undef, err
	}
	return id, d.writer.put(ctx, blockKey(id), stored)
}

// putChunks returns the link to the first of the chunks that hold keys. It
// shuffles them, so that no cache has the chunks and the node sees them fetched.
func (d *draft) putChunks(ctx context.Context, keys []multihash.Multihash) (ipld.Link, error) {
	rand.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
	var next ipld.Link
	for entries := range slices.Chunk(keys, d.chain.config.ChunkSize) {
		id, err := d.putBlock(ctx, Chunk, schema.EntryChunk{Entries: entries, Next: next})
		if err != nil {
			return nil, err
		}
		next = cidlink.Link{Cid: id}
	}
	return next, nil
}

// Block returns datastore.ErrNotFound for anything but a block of the chain.
func (c *Chain) Block(ctx context.Context, id cid.Cid) (Block, error) {
	if prefix := id.Prefix(); prefix.Codec != schema.Linkproto.Codec || prefix.MhType != schema.Linkproto.MhType {
		return Block{}, datastore.ErrNotFound
	}
	stored, err := c.ds.Get(ctx, blockKey(id))
	if err != nil {
		return Block{}, err
	}
	node, err := ipld.Decode(stored, dagcbor.Decode)
	if err != nil {
		return Block{}, err
	}
	has := func(field string) bool { _, err := node.LookupByString(field); return err == nil }
	b := Block{ID: id, Kind: Chunk, Unfetched: c.unfetched.has(blockName(id))}
	if has("Signature") {
		b.Kind, b.Oldest = Advertisement, !has("PreviousID")
	}
	b.Data, err = ipld.Encode(node, dagjson.Encode)
	return b, err
}

// loadStored reads a block that must exist.
func (c *Chain) loadStored(ctx context.Context, id cid.Cid) ([]byte, error) {
	stored, err := c.ds.Get(ctx, blockKey(id))
	if errors.Is(err, datastore.ErrNotFound) {
		return nil, fmt.Errorf("%w: %s", errDamaged, id)
	}
	return stored, err
}

func (c *Chain) loadAd(ctx context.Context, id cid.Cid) (ad *schema.Advertisement, size int, err error) {
	stored, err := c.loadStored(ctx, id)
	if err != nil {
		return nil, 0, err
	}
	node, err := ipld.DecodeUsingPrototype(stored, dagcbor.Decode, schema.AdvertisementPrototype)
	if err == nil {
		ad, err = schema.UnwrapAdvertisement(node)
	}
	if err != nil {
		return nil, 0, fmt.Errorf("%w: %s: %w", errDamaged, id, err)
	}
	return ad, len(stored), nil
}

// nextChunk reads a stored chunk's link without decoding its keys. DAG-CBOR puts
// the shorter field name first, and every link of the chain has the same length.
func nextChunk(stored []byte) (cid.Cid, error) {
	if bytes.HasPrefix(stored, []byte("\xa1\x67Entries")) {
		return cid.Undef, nil
	}
	link, linked := bytes.CutPrefix(stored, []byte("\xa2\x64Next\xd8\x2a\x58\x26\x00"))
	if _, next, err := cid.CidFromBytes(link); linked && err == nil {
		return next, nil
	}
	return cid.Undef, errDamaged
}
