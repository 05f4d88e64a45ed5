package kad_test

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protodelim"

	"herald/internal/testkit/testswarm"
	"herald/provider/kad"
)

// respond serves a stream by hand, until answer returns false.
func respond(stream network.Stream, answer func(request *pb.Message) bool) {
	defer func() { _ = stream.Reset() }()
	reader := bufio.NewReader(stream)
	for {
		var request pb.Message
		if protodelim.UnmarshalFrom(reader, &request) != nil || !answer(&request) {
			return
		}
	}
}

func send(stream io.Writer, message *pb.Message) bool {
	_, err := protodelim.MarshalTo(stream, message)
	return err == nil
}

// eavesdropped shows each request to see before kad-dht's handler reads it. If
// see returns false, the stream is reset.
type eavesdropped struct {
	network.Stream
	requests io.Reader
}

func (e eavesdropped) Read(p []byte) (int, error) { return e.requests.Read(p) }

func eavesdrop(see func(stream network.Stream, request *pb.Message) bool) testswarm.Interceptor {
	return func(stream network.Stream, serve network.StreamHandler) {
		requests, forward := io.Pipe()
		defer func() { _ = requests.Close() }()
		go func() {
			respond(stream, func(request *pb.Message) bool { return see(stream, request) && send(forward, request) })
			_ = forward.Close()
		}()
		serve(eavesdropped{stream, requests})
	}
}

func inventedNeighbours(random *rand.Rand, count int) (peers []*pb.Message_Peer) {
	for range count {
		id, _ := multihash.Sum(binary.BigEndian.AppendUint64(nil, random.Uint64()), multihash.SHA2_256, -1)
		// No transport of the node dials this, so the test reaches no socket that is not its own.
		peers = append(peers, &pb.Message_Peer{Id: id, Addrs: [][]byte{multiaddr.StringCast("/ip4/127.0.0.1/udp/1").Bytes()}})
	}
	return peers
}

func TestAMisbehavingServerIsReplaced(t *testing.T) {
	for name, c := range map[string]struct {
		cause string
		serve func(stream network.Stream, over <-chan struct{})
	}{
		"stops reading": {"timeout", func(_ network.Stream, over <-chan struct{}) { <-over }},
		"resets mid-window": {"reset", func(stream network.Stream, _ <-chan struct{}) {
			respond(stream, func(request *pb.Message) bool {
				return request.GetType() != pb.Message_ADD_PROVIDER && send(stream, request)
			})
		}},
		"trickles a reply": {"timeout", func(stream network.Stream, _ <-chan struct{}) {
			for _, err := stream.Write([]byte{0xff, 0x7f}); err == nil; _, err = stream.Write([]byte{0}) {
				time.Sleep(50 * time.Millisecond)
			}
		}},
		"replies with junk": {"reply", func(stream network.Stream, _ <-chan struct{}) {
			respond(stream, func(*pb.Message) bool {
				_, err := stream.Write([]byte("\x05\xff\xff\xff\xff\xff"))
				return err == nil
			})
		}},
		"replies with a gigabyte": {"reply", func(stream network.Stream, _ <-chan struct{}) {
			_, err := stream.Write(binary.AppendUvarint(nil, 1<<30))
			for i := 0; err == nil && i < 1<<14; i++ {
				_, err = stream.Write(make([]byte, 1<<16))
			}
		}},
		"echoes without end": {"reply", func(stream network.Stream, _ <-chan struct{}) {
			for i := 0; i < 1<<20 && send(stream, &pb.Message{Type: pb.Message_ADD_PROVIDER}); i++ {
				continue
			}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			const bad = 7
			swarm := testswarm.New(t, testswarm.Config{Servers: 24, DiscardRecords: true})
			client := swarm.NewClient(t, noRefresh...)
			swarm.Intercept(bad, func(stream network.Stream, _ network.StreamHandler) { c.serve(stream, t.Context().Done()) })
			n := startNode(t, client, func(s *setup) { s.dht.SendTimeout = 3 * time.Second })
			keys := makeKeys(t, 0, 100)
			n.provide(t, keys)

			require.NoError(t, swarm.Kill(testswarm.Refuse, bad))
			placement := swarm.Placement(n.id, keys)
			require.InDelta(t, 1, placement.Coverage, 0)
			report := n.Reports()[0]
			require.Positive(t, report.Failures[c.cause], "%v", report.Failures)
			require.InDelta(t, placement.MeanHolders, report.Stats.Network.AvgHolders, 0.5)
		})
	}
}

func TestEchoingSlowAndLyingServersKeepTheirPlace(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 30, DiscardRecords: true})
	client := swarm.NewClient(t, noRefresh...)
	swarm.Intercept(5, eavesdrop(func(stream network.Stream, request *pb.Message) bool {
		return request.GetType() != pb.Message_ADD_PROVIDER || send(stream, request)
	}))
	swarm.Intercept(6, eavesdrop(func(network.Stream, *pb.Message) bool {
		time.Sleep(5 * time.Millisecond)
		return true
	}))
	var lies atomic.Uint64
	for liar, invented := range map[int]int{7: 1000, 8: 0} {
		swarm.Intercept(liar, func(stream network.Stream, serve network.StreamHandler) {
			serve(lying{stream, func() []*pb.Message_Peer {
				return inventedNeighbours(rand.New(rand.NewPCG(lies.Add(1), 0)), invented)
			}})
		})
	}
	n := startNode(t, client)
	keys := makeKeys(t, 0, 1000)
	n.provide(t, keys)

	require.InDelta(t, 1, swarm.Placement(n.id, keys).Coverage, 0)
	failures := n.Reports()[0].Failures
	require.Positive(t, failures["dial"])
	require.Less(t, failures["dial"], int64(1000), "every invented neighbour was dialed")
}

// lying replaces the neighbours in kad-dht's replies.
type lying struct {
	network.Stream
	neighbours func() []*pb.Message_Peer
}

func (l lying) Write(frame []byte) (int, error) {
	var reply pb.Message
	if err := protodelim.UnmarshalFrom(bytes.NewReader(frame), &reply); err != nil {
		return 0, err
	}
	if reply.GetType() == pb.Message_FIND_NODE {
		reply.CloserPeers = l.neighbours()
	}
	_, err := protodelim.MarshalTo(l.Stream, &reply)
	return len(frame), err
}

func TestNoReceiptMeansNotProvided(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 3})
	client := swarm.NewClient(t, noRefresh...)
	var refusing atomic.Bool
	refusing.Store(true)
	for server := range 3 {
		swarm.Intercept(server, eavesdrop(func(_ network.Stream, request *pb.Message) bool {
			return !refusing.Load() || request.GetType() != pb.Message_ADD_PROVIDER
		}))
	}
	n := startNode(t, client)
	keys := makeKeys(t, 0, 1)
	require.NoError(t, n.StartProviding(false, keys...))
	eventually(t, "a problem is reported", func() bool { return n.Reports()[0].Failures["batch"] > 0 })
	report := n.Reports()[0]
	require.Contains(t, report.Problem, "no DHT server took the records")
	require.Zero(t, report.Stats.Operations.Past.KeysProvided)

	refusing.Store(false)
	n.wait(t)
	require.InDelta(t, 1, swarm.Placement(n.id, keys).Coverage, 0)
}

func TestCloserPeersPassTheFilters(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 12, DiscardRecords: true})
	servers := swarm.Servers()
	for name, c := range map[string]struct {
		filter  func(*kad.Config)
		holders int
	}{
		"query": {func(c *kad.Config) {
			c.QueryFilter = func(info peer.AddrInfo) bool { return info.ID != servers[9].Info.ID }
		}, 11},
		"query, for a server of the routing table": {func(c *kad.Config) {
			c.QueryFilter = func(info peer.AddrInfo) bool {
				return info.ID != servers[9].Info.ID
			}
			c.Seeds = func() []peer.ID { return []peer.ID{servers[0].Info.ID, servers[9].Info.ID} }
		}, 11},
		"address":      {func(c *kad.Config) { c.AddrFilter = func([]multiaddr.Multiaddr) []multiaddr.Multiaddr { return nil } }, 1},
		"IP diversity": {func(c *kad.Config) { c.MaxPeersPerIPGroup = 3 }, 1},
	} {
		t.Run(name, func(t *testing.T) {
			n := startNode(t, swarm.NewClient(t, noRefresh...), func(s *setup) {
				s.dht.Seeds = func() []peer.ID { return []peer.ID{servers[0].Info.ID} }
				c.filter(&s.dht)
			})
			keys := makeKeys(t, 0, 1)
			n.provide(t, keys)
			require.Len(t, swarm.Receipts(n.id, keys[0]), c.holders)
		})
	}
}
