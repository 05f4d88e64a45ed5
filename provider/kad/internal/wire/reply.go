package wire

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// ErrMalformed marks a reply that no DHT server would send.
var ErrMalformed = errors.New("malformed reply")

// Expectation bounds what Read accepts and keeps.
type Expectation struct {
	Type pb.Message_MessageType
	// Echoes is how many ADD_PROVIDER messages may come first.
	Echoes int
	// Peers is how many closer peers are kept.
	Peers int
	// Provider is the ID to look for among the providers.
	Provider []byte
	// Providers is how many providers are kept.
	Providers int
}

// Reply is what the provider needs of a message.
type Reply struct {
	Type        pb.Message_MessageType
	Closer      []*pb.Message_Peer
	HasProvider bool
	Providers   []*pb.Message_Peer
	// Value is that of the record in a reply to GET_VALUE or PUT_VALUE, not yet validated.
	Value []byte
}

func (e Expectation) maxBytes() uint64 {
	if e.Type == pb.Message_GET_PROVIDERS {
		return network.MessageSizeMax
	}
	// A full bucket of the largest peer records, or an echoed IPNS record.
	return uint64(max(e.Peers, 20)+4) * maxPeerBytes
}

// Read returns the next reply, passing over echoed records.
func Read(r *bufio.Reader, expect Expectation) (Reply, error) {
	for echoes := 0; ; echoes++ {
		body, err := readFrame(r, expect.maxBytes())
		if err != nil {
			return Reply{}, err
		}
		reply, err := decode(body, expect)
		if err != nil || reply.Type == expect.Type {
			return reply, err
		}
		if reply.Type != pb.Message_ADD_PROVIDER || echoes == expect.Echoes {
			return Reply{}, fmt.Errorf("%w: %s where %s was due", ErrMalformed, reply.Type, expect.Type)
		}
	}
}

func readFrame(r *bufio.Reader, limit uint64) ([]byte, error) {
	var size uint64
	for shift := 0; ; shift += 7 {
		digit, err := r.ReadByte()
		if err != nil {
			return nil, err
		}
		if size |= uint64(digit&0x7f) << shift; size > limit || shift >= 7*binary.MaxVarintLen32 {
			return nil, fmt.Errorf("%w: more than %d bytes", ErrMalformed, limit)
		}
		if digit < 0x80 {
			break
		}
	}
	// Memory follows the bytes that arrive, not the size that is claimed.
	var body bytes.Buffer
	body.Grow(int(min(size, 16<<10)) + bytes.MinRead)
	_, err := io.CopyN(&body, r, int64(size))
	return body.Bytes(), err
}

// decode walks the fields itself, because unmarshalling a message of many tiny
// peers would take fifty times its size in memory.
func decode(body []byte, expect Expectation) (reply Reply, err error) {
	for len(body) > 0 {
		number, kind, width := protowire.ConsumeTag(body)
		if width < 0 {
			return Reply{}, ErrMalformed
		}
		body = body[width:]
		if width = protowire.ConsumeFieldValue(number, kind, body); width < 0 {
			return Reply{}, ErrMalformed
		}
		field := body[:width]
		body = body[width:]

		closer := number == closerField && len(reply.Closer) < expect.Peers
		provider := number == providersField && (len(reply.Providers) < expect.Providers || expect.Provider != nil && bytes.Contains(field, expect.Provider))
		switch {
		case number == typeField && kind == protowire.VarintType:
			value, _ := protowire.ConsumeVarint(field)
			reply.Type = pb.Message_MessageType(min(value, 1<<20))
		case number == recordField && kind == protowire.BytesType:
			value, _ := protowire.ConsumeBytes(field)
			var record recordpb.Record
			if proto.Unmarshal(value, &record) != nil {
				return Reply{}, ErrMalformed
			}
			reply.Value = record.GetValue()
		case kind == protowire.BytesType && (closer || provider) && len(field) <= 2*maxPeerBytes:
			value, _ := protowire.ConsumeBytes(field)
			var p pb.Message_Peer
			if proto.Unmarshal(value, &p) != nil {
				return Reply{}, ErrMalformed
			}
			if closer {
				reply.Closer = append(reply.Closer, &p)
			} else if expect.Providers > 0 {
				reply.Providers = append(reply.Providers, &p)
			} else if bytes.Equal(p.GetId(), expect.Provider) {
				reply.HasProvider = true
			}
		}
	}
	return reply, nil
}
