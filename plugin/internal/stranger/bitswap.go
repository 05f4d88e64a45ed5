package stranger

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/ipfs/boxo/bitswap/message"
	pb "github.com/ipfs/boxo/bitswap/message/pb"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-msgio"
)

// Fetch returns these when the peer answers, but not with the block.
var (
	ErrNoBitswap = errors.New("the node does not speak Bitswap")
	ErrRefused   = errors.New("the node refused the request")
	ErrDontHave  = errors.New("the node says that it does not have the block")
)

// Fetch asks a connected peer for a block, and returns its size. It speaks the
// wire protocol itself, because boxo's client would not tell a refusal from
// silence, and would add to the node's Bitswap metrics.
func (s *Stranger) Fetch(ctx context.Context, id peer.ID, block cid.Cid) (int, error) {
	if speaks, err := s.host.Peerstore().SupportsProtocols(id, bsnet.ProtocolBitswap); err == nil && len(speaks) == 0 {
		return 0, ErrNoBitswap
	}
	s.inbox.once.Do(func() { s.host.SetStreamHandler(bsnet.ProtocolBitswap, s.inbox.receive) })
	stream, err := s.host.NewStream(ctx, id, bsnet.ProtocolBitswap)
	if err != nil {
		return 0, err
	}
	defer func() { _ = stream.Reset() }()
	want := message.New(false)
	want.AddEntry(block, 1, pb.Message_Wantlist_Block, true)
	if err := want.ToNetV1(stream); err != nil {
		return 0, err
	}
	// Nothing comes back on this stream, but a peer that refuses it resets it.
	refused := make(chan error, 1)
	go func() {
		if _, err := stream.Read(make([]byte, 1)); errors.Is(err, network.ErrReset) {
			refused <- ErrRefused
		}
	}()
	for {
		select {
		case <-ctx.Done():
			return 0, ctx.Err()
		case err := <-refused:
			return 0, err
		case reply := <-s.inbox.messages:
			// The decoder computes each block's CID from its bytes.
			for _, got := range reply.Blocks() {
				if bytes.Equal(got.Cid().Hash(), block.Hash()) {
					return len(got.RawData()), nil
				}
			}
			if slices.Contains(reply.DontHaves(), block) {
				return 0, ErrDontHave
			}
		}
	}
}

// inbox takes Bitswap's replies, which come on streams that the peer opens.
type inbox struct {
	once     sync.Once
	messages chan message.BitSwapMessage
	closed   chan struct{}
}

func (in *inbox) receive(stream network.Stream) {
	defer func() { _ = stream.Close() }()
	reader := msgio.NewVarintReaderSize(stream, network.MessageSizeMax)
	for {
		reply, _, err := message.FromMsgReader(reader)
		if err != nil {
			return
		}
		select {
		case in.messages <- reply:
		case <-in.closed:
			return
		}
	}
}
