package chain

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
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

func blockKey(c cid.Cid) datastore.Key {
	return datastore.RawKey("/b/" + base64.RawURLEncoding.EncodeToString(c.Hash()))
}

// IsBlock reports whether c has the form of a chain block's CID.
func IsBlock(c cid.Cid) bool {
	prefix := c.Prefix()
	return prefix.Codec == schema.Linkproto.Codec && prefix.MhType == schema.Linkproto.MhType
}

// putBlock names a block by its DAG-JSON form, which the publisher serves, and
// stores it as DAG-CBOR, in little over half the space.
func putBlock(ctx context.Context, w *writer, block interface{ ToNode() (ipld.Node, error) }) (cid.Cid, error) {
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
	c, err := schema.Linkproto.Sum(served)
	if err != nil {
		return cid.Undef, err
	}
	stored, err := ipld.Encode(node, dagcbor.Encode)
	if err != nil {
		return cid.Undef, err
	}
	return c, w.put(ctx, blockKey(c), stored)
}

// putChunks returns the link to the first of the chunks that hold keys.
func putChunks(ctx context.Context, w *writer, keys []multihash.Multihash, chunkSize int) (ipld.Link, error) {
	var next ipld.Link
	for entries := range slices.Chunk(keys, chunkSize) {
		c, err := putBlock(ctx, w, schema.EntryChunk{Entries: entries, Next: next})
		if err != nil {
			return nil, err
		}
		next = cidlink.Link{Cid: c}
	}
	return next, nil
}

// Blocks returns a read-only link system that holds the chain and nothing else.
func (c *Chain) Blocks() ipld.LinkSystem {
	blocks := cidlink.DefaultLinkSystem()
	// The stored form is not the one that was hashed. Indexers check what they get.
	blocks.TrustedStorage = true
	blocks.DecoderChooser = func(ipld.Link) (ipld.Decoder, error) { return dagcbor.Decode, nil }
	blocks.StorageReadOpener = func(lc ipld.LinkContext, link ipld.Link) (io.Reader, error) {
		asked, ok := link.(cidlink.Link)
		if !ok || !IsBlock(asked.Cid) {
			return nil, ipld.ErrNotExists{}
		}
		data, err := c.ds.Get(lc.Ctx, blockKey(asked.Cid))
		if errors.Is(err, datastore.ErrNotFound) {
			return nil, ipld.ErrNotExists{}
		}
		return bytes.NewReader(data), err
	}
	return blocks
}
