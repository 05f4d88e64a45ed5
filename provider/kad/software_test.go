package kad_test

import (
	"bufio"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protodelim"

	"herald/internal/testkit/testswarm"
	"herald/provider"
	"herald/provider/internal/keyspace"
)

var (
	twoAddrs   = []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/udp/1/quic-v1"), multiaddr.StringCast("/ip4/127.0.0.1/tcp/1")}
	movedAddrs = []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/udp/2/quic-v1"), multiaddr.StringCast("/ip4/127.0.0.1/tcp/2")}
)

// rustServer answers as rust-libp2p does: it keeps addresses per record, drops
// keys beyond its capacity in silence, leaves the asker out of its replies, ends
// the stream on PING, misses the close of a stream, and allows 32.
type rustServer struct {
	capacity int
	streams  atomic.Int64

	mu      sync.Mutex
	records map[string][]multiaddr.Multiaddr
}

func runRust(swarm *testswarm.Swarm, number, capacity int) *rustServer {
	r, own := &rustServer{capacity: capacity, records: map[string][]multiaddr.Multiaddr{}}, swarm.DHT(number)
	swarm.Intercept(number, func(stream network.Stream, _ network.StreamHandler) {
		defer func() { _ = stream.Reset() }()
		var err error
		for reader, room := bufio.NewReader(stream), r.streams.Add(1) <= 32; room; {
			var request pb.Message
			if err = protodelim.UnmarshalFrom(reader, &request); err != nil || request.GetType() == pb.Message_PING {
				break
			}
			if request.GetType() == pb.Message_ADD_PROVIDER {
				r.store(&request)
				continue
			}
			closest := own.RoutingTable().NearestPeers(kbucket.ConvertKey(string(request.GetKey())), 20)
			named := pb.RawPeerInfosToPBPeers(peerstore.AddrInfos(own.Host().Peerstore(), closest))
			send(stream, &pb.Message{Type: request.GetType(), CloserPeers: named})
		}
		if !errors.Is(err, io.EOF) {
			r.streams.Add(-1)
		}
	})
	return r
}

func (r *rustServer) store(request *pb.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if key := string(request.GetKey()); r.records[key] != nil || len(r.records) < r.capacity {
		r.records[key] = request.GetProviderPeers()[0].Addresses()
	}
}

// holding counts the records that have exactly these addresses.
func (r *rustServer) holding(addrs []multiaddr.Multiaddr) (n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, held := range r.records {
		if slices.EqualFunc(held, addrs, multiaddr.Multiaddr.Equal) {
			n++
		}
	}
	return n
}

// refuse has servers reset the stream on some provider records, as JS servers do.
func refuse(swarm *testswarm.Swarm, refused func(key []byte) bool, servers int) (resets *atomic.Int64) {
	resets = new(atomic.Int64)
	for number := range servers {
		swarm.Intercept(number, eavesdrop(func(_ network.Stream, request *pb.Message) bool {
			if request.GetType() == pb.Message_ADD_PROVIDER && refused(request.GetKey()) {
				resets.Add(1)
				return false
			}
			return true
		}))
	}
	return resets
}

func notSHA256(key []byte) bool { return key[0] != multihash.SHA2_256 }

func sha512Keys(t *testing.T, count int) (keys []multihash.Multihash) {
	t.Helper()
	for _, data := range makeKeys(t, 0, count) {
		key, err := multihash.Sum(data, multihash.SHA2_512, -1)
		require.NoError(t, err)
		keys = append(keys, key)
	}
	return keys
}

func batchOf(keys ...[]multihash.Multihash) (batch provider.Batch) {
	for _, key := range slices.Concat(keys...) {
		batch.Keys = append(batch.Keys, keyspace.NewKey(key))
	}
	slices.SortFunc(batch.Keys, keyspace.Compare)
	return batch
}

func announcing(addrs *atomic.Pointer[[]multiaddr.Multiaddr]) func(*setup) {
	addrs.Store(&twoAddrs)
	return func(s *setup) { s.dht.Addrs = func() []multiaddr.Multiaddr { return *addrs.Load() } }
}

func TestRefusedKeysCostNoOthers(t *testing.T) {
	usual := makeKeys(t, 0, 200)
	for name, c := range map[string]struct {
		agent   string
		bad     []multihash.Multihash
		refused func(key []byte) bool
	}{
		"another hash, by an unknown agent": {"myapp/1.0", sha512Keys(t, 100), notSHA256},
		"another hash, by a known agent":    {"js-libp2p/2.8.0", sha512Keys(t, 2), notSHA256},
		"one usual key": {testswarm.DefaultUserAgent, makeKeys(t, 200, 1), func(key []byte) bool {
			return string(key) == string(makeKeys(t, 200, 1)[0])
		}},
	} {
		t.Run(name, func(t *testing.T) {
			const servers = 22
			swarm := testswarm.New(t, testswarm.Config{Servers: servers, UserAgent: c.agent})
			n := startNode(t, swarm.NewClient(t, noRefresh...))
			resets := refuse(swarm, c.refused, servers)

			receipt, err := n.target.Deliver(t.Context(), batchOf(usual, c.bad))
			require.InDelta(t, 1, swarm.Placement(n.id, usual).Coverage, 0)
			var refusal *provider.RefusedError
			require.ErrorAs(t, err, &refusal)
			require.ElementsMatch(t, c.bad, refusal.Keys)
			require.Equal(t, provider.Receipt{Records: 20 * len(usual), Holders: 20}, receipt)
			require.Equal(t, 20, n.target.Survey().Usable, "a server was blamed")
			require.Less(t, resets.Load(), int64(12*servers))
		})
	}
}

func TestTheNextClosestTakeARefusedKeyAndNoOther(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 30})
	n := startNode(t, swarm.NewClient(t, noRefresh...))
	refuse(swarm, notSHA256, 8)
	usual, unusual := makeKeys(t, 0, 100), sha512Keys(t, 10)
	receipt, err := n.target.Deliver(t.Context(), batchOf(usual, unusual))
	require.NoError(t, err)
	require.Equal(t, 20, receipt.Holders)
	require.Equal(t, 20, swarm.Placement(n.id, unusual).MinHolders)
	require.GreaterOrEqual(t, swarm.Placement(n.id, usual).Precision, 0.95)
}

func TestRustServersGetEveryRecordWithAllAddresses(t *testing.T) {
	for _, agent := range []string{"rust-libp2p/0.55.0", testswarm.DefaultUserAgent} {
		t.Run(agent, func(t *testing.T) {
			swarm := testswarm.New(t, testswarm.Config{Servers: 2, UserAgent: agent})
			n := startNode(t, swarm.NewClient(t, noRefresh...), announcing(new(atomic.Pointer[[]multiaddr.Multiaddr])))
			servers := []*rustServer{runRust(swarm, 0, 1024), runRust(swarm, 1, 1024)}
			keys := makeKeys(t, 0, 500)
			for some := range slices.Chunk(keys, 10) {
				receipt, err := n.target.Deliver(t.Context(), batchOf(some))
				require.NoError(t, err)
				require.Equal(t, 2, receipt.Holders)
			}
			for _, server := range servers {
				require.Equal(t, len(keys), server.holding(twoAddrs))
			}
			verified, err := n.target.Inspect(t.Context(), keys[0])
			require.NoError(t, err)
			require.Equal(t, provider.Verification{Asked: 2, Unknown: 2}, verified)
		})
	}
}

func TestServersThatCannotShowARecordAreNotReliedOn(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 30, UserAgent: "myapp/1.0"})
	n := startNode(t, swarm.NewClient(t, noRefresh...))
	for number := 25; number < 30; number++ {
		runRust(swarm, number, 10)
	}
	keys := makeKeys(t, 0, 200)
	n.provide(t, keys)
	// The swarm counts only what its Go servers receive.
	require.Equal(t, 20, swarm.Placement(n.id, keys).MinHolders)
}

func TestAServerThatKeepsAddressesPerPeerGetsThemOnceAVisit(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 1})
	n := startNode(t, swarm.NewClient(t, noRefresh...), announcing(new(atomic.Pointer[[]multiaddr.Multiaddr])))
	var full atomic.Int64
	swarm.Intercept(0, eavesdrop(func(_ network.Stream, request *pb.Message) bool {
		if request.GetType() == pb.Message_ADD_PROVIDER && len(request.GetProviderPeers()[0].GetAddrs()) > 1 {
			full.Add(1)
		}
		return true
	}))
	_, err := n.target.Deliver(t.Context(), batchOf(makeKeys(t, 0, 800)))
	require.NoError(t, err)
	traffic := swarm.Traffic(n.id)
	require.Equal(t, [3]int64{800, 1, 0}, [3]int64{traffic.Records, full.Load(), traffic.GetProviders})
	require.Positive(t, traffic.Ping)
}

func TestNewAddressesCostOneRecordAServer(t *testing.T) {
	const goServers = 20
	swarm := testswarm.New(t, testswarm.Config{Servers: goServers + 1})
	client, addrs := swarm.NewClient(t, noRefresh...), new(atomic.Pointer[[]multiaddr.Multiaddr])
	rust, keys := runRust(swarm, goServers, 1024), makeKeys(t, 0, 400)
	first := startNode(t, client, announcing(addrs))
	_, err := first.target.Deliver(t.Context(), batchOf(keys))
	require.NoError(t, err)
	first.stop(t)
	atRust := rust.holding(twoAddrs)
	require.Positive(t, atRust)

	// After a restart, nothing is known of the servers' software.
	n := startNode(t, client, announcing(addrs))
	addrs.Store(&movedAddrs)
	swarm.Reset()
	var batches sync.WaitGroup
	for some := range slices.Chunk(batchOf(keys).Keys, 25) {
		batches.Go(func() {
			if receipt, err := n.target.Deliver(t.Context(), provider.Batch{Keys: some, Readdress: true}); err != nil || receipt.Holders != 20 {
				t.Errorf("%+v, %v", receipt, err)
			}
		})
	}
	batches.Wait()
	require.EqualValues(t, goServers, swarm.Traffic(n.id).Records)
	require.Equal(t, atRust, rust.holding(movedAddrs))

	require.NoError(t, client.Host().Close())
	eventually(t, "the servers have seen the node go", func() bool { return swarm.Traffic(n.id).OpenConnections == 0 })
	for _, key := range keys[:5] {
		found, err := swarm.FindProviders(t.Context(), key)
		require.NoError(t, err)
		require.Len(t, found, 1)
		require.Subset(t, found[0].Addrs, movedAddrs)
	}
}

func TestTheDestinationNamesTheAddressesOfItsRecords(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 1})
	n := startNode(t, swarm.NewClient(t, noRefresh...), announcing(new(atomic.Pointer[[]multiaddr.Multiaddr])))
	require.Equal(t, twoAddrs, n.target.Destinations("wan", nil)[0].Addrs())
}

func TestAFirstAddCountsItsServersAsSwept(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 20})
	n := startNode(t, swarm.NewClient(t, noRefresh...))
	n.provide(t, makeKeys(t, 0, 3))
	network := n.Reports()[0].Stats.Network
	require.Equal(t, [2]int{20, 20}, [2]int{network.Peers, network.Reachable})
}

func TestANewConnectionCarriesOneStreamUntilTheServerAnswers(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 1})
	n := startNode(t, swarm.NewClient(t, noTable...), seededWith(swarm))
	var streams, early atomic.Int64
	swarm.Intercept(0, func(stream network.Stream, serve network.StreamHandler) {
		if streams.Add(1) == 1 {
			time.Sleep(200 * time.Millisecond)
			early.Store(streams.Load())
		}
		serve(stream)
	})
	// Covering the map takes a first exchange, so the batches start on the next connection.
	_, err := n.target.Deliver(t.Context(), batchOf(makeKeys(t, 0, 1)))
	require.NoError(t, err)
	require.NoError(t, n.client.Host().Network().ClosePeer(swarm.Servers()[0].Info.ID))
	streams.Store(0)
	var batches sync.WaitGroup
	for _, key := range makeKeys(t, 1, 16) {
		batches.Go(func() {
			if _, err := n.target.Deliver(t.Context(), batchOf([]multihash.Multihash{key})); err != nil {
				t.Error(err)
			}
		})
	}
	batches.Wait()
	require.EqualValues(t, 1, early.Load())
}
