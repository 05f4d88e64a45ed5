package ipni

import (
	"slices"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/go-cid"
	format "github.com/ipfs/go-ipld-format"
	"github.com/stretchr/testify/require"

	"herald/routers/ipni/internal/chain"
)

func linkedBlocks(t testing.TB) (protobuf, cbor []byte) {
	child := cid.NewCidV1(cid.Raw, keys(0, 1)[0])
	node := new(merkledag.ProtoNode)
	require.NoError(t, node.AddRawLink("file", &format.Link{Cid: child}))
	return node.RawData(), slices.Concat([]byte("\x81\xd8\x2a\x58\x25\x00"), child.Bytes())
}

func TestLinksAreReadInBothCodecs(t *testing.T) {
	protobuf, cbor := linkedBlocks(t)
	require.Equal(t, []chain.Link{{Key: keys(0, 1)[0], Named: true}}, readLinks(protobuf))
	require.Equal(t, []chain.Link{{Key: keys(0, 1)[0]}}, readLinks(cbor))
	require.Empty(t, readLinks([]byte("\x12 plain text \xd8\x2a\x58\x00\x00\x00")))
}

func FuzzReadLinks(f *testing.F) {
	protobuf, cbor := linkedBlocks(f)
	f.Add(protobuf)
	f.Add(cbor)
	f.Fuzz(func(t *testing.T, data []byte) { require.LessOrEqual(t, len(readLinks(data)), len(data)) })
}
