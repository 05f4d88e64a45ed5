package kad

import (
	"context"
	"io"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
)

// eagerStream names its protocol together with its first request. The host's own
// streams first wait for identify, which is one of the five round trips that a
// request to an unconnected server takes.
type eagerStream struct {
	network.Stream
	negotiating io.ReadWriter
}

func newEagerStream(ctx context.Context, h host.Host, server peer.ID, id protocol.ID) (network.Stream, error) {
	stream, err := h.Network().NewStream(ctx, server)
	if err != nil {
		return nil, err
	}
	if err := stream.SetProtocol(id); err != nil {
		_ = stream.Reset()
		return nil, err
	}
	return eagerStream{stream, multistream.NewMSSelect(stream, id)}, nil
}

func (s eagerStream) Read(b []byte) (int, error)  { return s.negotiating.Read(b) }
func (s eagerStream) Write(b []byte) (int, error) { return s.negotiating.Write(b) }
