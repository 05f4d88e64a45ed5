package wire_test

import (
	"bufio"
	"bytes"
	"fmt"
	"testing"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protodelim"

	"herald/provider/kad/internal/wire"
)

func frames(messages ...*pb.Message) []byte {
	var stream bytes.Buffer
	for _, message := range messages {
		_, _ = protodelim.MarshalTo(&stream, message)
	}
	return stream.Bytes()
}

func read(stream []byte, expect wire.Expectation) (wire.Reply, error) {
	return wire.Read(bufio.NewReader(bytes.NewReader(stream)), expect)
}

func TestTemplatesAreKadDHTMessagesThatRustAccepts(t *testing.T) {
	var addrs []multiaddr.Multiaddr
	for i := range 1000 {
		addrs = append(addrs, multiaddr.StringCast(fmt.Sprintf("/ip6/::1/udp/%d/quic-v1", i)))
	}
	addrs[5] = multiaddr.StringCast("/ip4/127.0.0.1/tcp/1")
	full, short, err := wire.NewTemplates("self", addrs)
	require.NoError(t, err)
	key := bytes.Repeat([]byte{7}, 80)
	require.Less(t, len(full.Append(nil, key)), 16<<10)

	stream := bytes.NewReader(short.Append(full.Append(nil, key), key[:1]))
	var first, second pb.Message
	require.NoError(t, protodelim.UnmarshalFrom(stream, &first))
	require.NoError(t, protodelim.UnmarshalFrom(stream, &second))
	require.Equal(t, pb.Message_ADD_PROVIDER, first.GetType())
	require.Equal(t, key, first.GetKey())
	require.Equal(t, addrs[:100], first.GetProviderPeers()[0].Addresses()[:100])
	require.Equal(t, key[:1], second.GetKey())
	require.Equal(t, addrs[5:6], second.GetProviderPeers()[0].Addresses())
}

func TestReadSkipsOnlyAsManyEchoesAsWereSent(t *testing.T) {
	echo, ping := &pb.Message{Type: pb.Message_ADD_PROVIDER}, &pb.Message{Type: pb.Message_PING}
	_, err := read(frames(echo, echo, ping), wire.Expectation{Type: pb.Message_PING, Echoes: 2})
	require.NoError(t, err)
	_, err = read(frames(echo, echo, ping), wire.Expectation{Type: pb.Message_PING, Echoes: 1})
	require.ErrorIs(t, err, wire.ErrMalformed)
}

func FuzzRead(f *testing.F) {
	peers := []*pb.Message_Peer{{Id: []byte("a")}, {Id: []byte("self"), Addrs: [][]byte{{4}}}, {}}
	f.Add(frames(&pb.Message{Type: pb.Message_FIND_NODE, CloserPeers: peers, ProviderPeers: peers}))
	f.Add(frames(&pb.Message{Type: pb.Message_ADD_PROVIDER}, &pb.Message{Type: pb.Message_FIND_NODE}))
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f})
	f.Add([]byte{3, 0x42, 0x7f, 0})
	f.Fuzz(func(t *testing.T, stream []byte) {
		reply, err := read(stream, wire.Expectation{Type: pb.Message_FIND_NODE, Echoes: 1, Peers: 2, Provider: []byte("self")})
		if err == nil {
			require.Equal(t, pb.Message_FIND_NODE, reply.Type)
			require.LessOrEqual(t, len(reply.Closer), 2)
			require.True(t, !reply.HasProvider || bytes.Contains(stream, []byte("self")))
		}
	})
}
