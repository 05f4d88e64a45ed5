package ipni

import (
	"bytes"
	"context"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"

	"herald/routers/ipni/internal/chain"
)

// A block of Kubo's default chunk size or more is taken for a leaf, and not read.
const leafBytes = 256 << 10

// linksIn reads the links of the blocks in a repo. Kubo's own blockstore is built
// after the routers, and would also read files and URLs for the filestore.
func linksIn(repo datastore.Batching) func(context.Context, multihash.Multihash) []chain.Link {
	blocks := blockstore.NewBlockstore(repo)
	return func(ctx context.Context, key multihash.Multihash) []chain.Link {
		id := cid.NewCidV1(cid.Raw, key)
		if size, err := blocks.GetSize(ctx, id); err != nil || size >= leafBytes {
			return nil
		}
		block, err := blocks.Get(ctx, id)
		if err != nil {
			return nil
		}
		return readLinks(block.RawData())
	}
}

// readLinks guesses the codec, which a key does not name. A wrong guess only
// makes for a worse grouping.
func readLinks(data []byte) (links []chain.Link) {
	const protobufLink, cborLink = "\x12", "\xd8\x2a\x58"
	if bytes.HasPrefix(data, []byte(protobufLink)) {
		if node, err := merkledag.DecodeProtobuf(data); err == nil {
			for _, link := range node.Links() {
				links = append(links, chain.Link{Key: link.Cid.Hash(), Named: link.Name != ""})
			}
			return links
		}
	}
	for {
		// A length and a zero byte stand between the tag and the CID.
		if _, data, _ = bytes.Cut(data, []byte(cborLink)); len(data) <= 2 {
			return links
		}
		if _, id, err := cid.CidFromBytes(data[2:]); err == nil {
			links = append(links, chain.Link{Key: id.Hash()})
		}
	}
}
