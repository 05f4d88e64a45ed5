// Package wire writes and reads the DHT messages that the provider uses.
package wire

import (
	"encoding/binary"
	"slices"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// The fields of kad-dht's Message.
const (
	typeField      protowire.Number = 1
	keyField       protowire.Number = 2
	recordField    protowire.Number = 3
	closerField    protowire.Number = 8
	providersField protowire.Number = 9
)

// maxPeerBytes is what Go servers keep of one peer's addresses. It also keeps
// a message within the 16 KiB that Rust servers accept.
const maxPeerBytes = 8 << 10

// Template is an ADD_PROVIDER message but for its key.
type Template []byte

// NewTemplates returns the message with all addresses that fit, and with the
// shortest alone. There must be at least one address.
func NewTemplates(self peer.ID, addrs []multiaddr.Multiaddr) (full, short Template, err error) {
	var encoded [][]byte
	size := len(self)
	for _, addr := range addrs {
		raw := addr.Bytes()
		if size += len(raw) + 3; size < maxPeerBytes || len(encoded) == 0 {
			encoded = append(encoded, raw)
		}
	}
	if full, err = newTemplate(self, encoded); err != nil {
		return nil, nil, err
	}
	shortest := slices.MinFunc(encoded, func(a, b []byte) int { return len(a) - len(b) })
	short, err = newTemplate(self, [][]byte{shortest})
	return full, short, err
}

func newTemplate(self peer.ID, addrs [][]byte) (Template, error) {
	return proto.Marshal(&pb.Message{
		Type:          pb.Message_ADD_PROVIDER,
		ProviderPeers: []*pb.Message_Peer{{Id: []byte(self), Addrs: addrs}},
	})
}

// Append adds the frame that announces key.
func (t Template) Append(frames, key []byte) []byte {
	frames = binary.AppendUvarint(frames, uint64(len(t)+1+protowire.SizeBytes(len(key))))
	frames = append(frames, t...)
	return protowire.AppendBytes(protowire.AppendTag(frames, keyField, protowire.BytesType), key)
}

// AppendRequest adds the frame of a request, with a value for PUT_VALUE.
func AppendRequest(frames []byte, kind pb.Message_MessageType, key, value []byte) ([]byte, error) {
	message := &pb.Message{Type: kind, Key: key}
	if kind == pb.Message_PUT_VALUE {
		message.Record = &recordpb.Record{Key: key, Value: value}
	}
	return proto.MarshalOptions{}.MarshalAppend(binary.AppendUvarint(frames, uint64(proto.Size(message))), message)
}
