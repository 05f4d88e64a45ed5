package testswarm

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"net"
	"sync/atomic"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// position is the first 64 bits of a place in the keyspace, which is ample to
// order a few thousand servers.
type position uint64

func positionOf(key []byte) position {
	sum := sha256.Sum256(key)
	return position(binary.BigEndian.Uint64(sum[:]))
}

func (p position) hasPrefix(prefix string) bool {
	return fmt.Sprintf("%064b", uint64(p))[:len(prefix)] == prefix
}

var anyPort = multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")

// server is guarded by its swarm's mutex.
type server struct {
	swarm       *Swarm
	number      int
	key         crypto.PrivKey
	id          peer.ID
	position    position
	addr        multiaddr.Multiaddr
	store       datastore.Batching
	interceptor atomic.Pointer[Interceptor]

	dht     *dht.IpfsDHT // nil while killed
	delayer *delayer     // nil while killed, and in a swarm without latency
	remains []io.Closer  // hold the port while killed
}

func newServer(swarm *Swarm, number int) (*server, error) {
	srv := &server{
		swarm:  swarm,
		number: number,
		addr:   anyPort,
		store:  dssync.MutexWrap(datastore.NewMapDatastore()),
	}
	for attempt := 0; ; attempt++ {
		seed := sha256.Sum256(fmt.Appendf(nil, "testswarm %d %d %d", swarm.config.Seed, number, attempt))
		var err error
		if srv.key, err = crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed[:])); err != nil {
			return nil, err
		}
		if srv.id, err = peer.IDFromPrivateKey(srv.key); err != nil {
			return nil, err
		}
		srv.position = positionOf([]byte(srv.id))
		if srv.position.hasPrefix(swarm.config.Prefix) {
			return srv, nil
		}
	}
}

func (s *server) info() peer.AddrInfo {
	return peer.AddrInfo{ID: s.id, Addrs: []multiaddr.Multiaddr{s.addr}}
}

// listen returns the option that makes a host reachable at the server's address.
func (s *server) listen() (libp2p.Option, error) {
	if s.swarm.config.RoundTrip == 0 {
		return libp2p.ListenAddrs(s.addr), nil
	}
	front, err := newDelayer(s.addr, s.swarm.config.roundTripOf(s.number))
	if err != nil {
		return nil, err
	}
	s.delayer, s.addr = front, front.listener.Multiaddr()
	announce := func([]multiaddr.Multiaddr) []multiaddr.Multiaddr {
		return []multiaddr.Multiaddr{front.listener.Multiaddr()}
	}
	return libp2p.ChainOptions(libp2p.ListenAddrs(anyPort), libp2p.AddrsFactory(announce)), nil
}

func (s *server) start() error {
	config := s.swarm.config
	listen, err := s.listen()
	if err != nil {
		return fmt.Errorf("starting server %d: %w", s.number, err)
	}
	h, err := libp2p.New(
		libp2p.Identity(s.key),
		listen,
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
		libp2p.PrivateNetwork(config.PSK),
		libp2p.UserAgent(config.UserAgent),
		libp2p.ResourceManager(&network.NullResourceManager{}),
		libp2p.ConnectionManager(connmgr.NullConnMgr{}),
		libp2p.DisableRelay(),
		libp2p.DisableMetrics(),
		libp2p.DisableIdentifyAddressDiscovery(),
	)
	if err != nil {
		return fmt.Errorf("starting server %d: %w", s.number, err)
	}
	if bound := h.Network().ListenAddresses()[0]; s.delayer != nil {
		s.delayer.serve(bound)
	} else {
		s.addr = bound
	}
	h.Network().Notify(&network.NotifyBundle{
		ConnectedF:    func(_ network.Network, c network.Conn) { s.swarm.traffic.connected(c.RemotePeer(), 1) },
		DisconnectedF: func(_ network.Network, c network.Conn) { s.swarm.traffic.connected(c.RemotePeer(), -1) },
	})

	options := append(config.dhtOptions(h), dht.Mode(dht.ModeServer), dht.Datastore(s.store), dht.OnRequestHook(s.observe))
	if config.DiscardRecords {
		options = append(options, dht.ProviderDatastore(datastore.NewNullDatastore()))
	}
	if s.dht, err = dht.New(interceptingHost{h, s}, options...); err != nil {
		return errors.Join(fmt.Errorf("starting server %d: %w", s.number, err), h.Close())
	}
	return nil
}

// dhtOptions are those that servers and clients share.
func (c *Config) dhtOptions(h host.Host) []dht.Option {
	return []dht.Option{
		// Any prefix but Amino's lifts the lock on the bucket size; the override sets the protocol.
		dht.ProtocolPrefix("/testswarm"),
		dht.V1ProtocolOverride(c.Protocol),
		dht.BucketSize(c.Replication),
		dht.NamespacedValidator("pk", record.PublicKeyValidator{}),
		dht.NamespacedValidator("ipns", ipns.Validator{KeyBook: h.Peerstore()}),
		dht.DisableAutoRefresh(),
	}
}

// learn enters candidates in the routing table, in order, where their bucket has room.
func (s *server) learn(candidates []*server) error {
	table := s.dht.RoutingTable()
	var filled [65]int
	bucketOf := func(p position) int { return bits.LeadingZeros64(uint64(p ^ s.position)) }
	for _, known := range table.ListPeers() {
		filled[bucketOf(positionOf([]byte(known)))]++
	}
	for _, other := range candidates {
		bucket := bucketOf(other.position)
		if other == s || filled[bucket] >= s.swarm.config.Replication {
			continue
		}
		s.dht.Host().Peerstore().AddAddr(other.id, other.addr, peerstore.PermanentAddrTTL)
		added, err := table.TryAddPeer(other.id, true, false)
		// A node under test may take a bucket's last place at any moment.
		if err != nil && !errors.Is(err, kbucket.ErrPeerRejectedNoCapacity) {
			return fmt.Errorf("filling the table of server %d: %w", s.number, err)
		}
		if added {
			filled[bucket]++
		}
	}
	return nil
}

func (s *server) observe(_ context.Context, stream network.Stream, request *pb.Message) {
	sender := stream.Conn().RemotePeer()
	if request.GetType() != pb.Message_ADD_PROVIDER {
		s.swarm.traffic.request(sender, request.GetType())
		return
	}
	if !isValidRecord(sender, request) {
		s.swarm.traffic.rejectedRecord(sender)
		return
	}
	newKey, newPair := s.swarm.ledger.add(sender, request.GetKey(), s.number)
	s.swarm.traffic.record(sender, wireSize(request), newKey, newPair)
	if onRecord := s.swarm.config.OnRecord; onRecord != nil {
		onRecord(s.number, sender, request.GetKey())
	}
}

func wireSize(message *pb.Message) int { return protowire.SizeBytes(proto.Size(message)) }

// isValidRecord applies the checks of kad-dht's handler, which runs after the hook.
func isValidRecord(sender peer.ID, request *pb.Message) bool {
	const maxKeyBytes = 80
	if size := len(request.GetKey()); size == 0 || size > maxKeyBytes {
		return false
	}
	for _, provider := range request.GetProviderPeers() {
		if string(provider.GetId()) != string(sender) {
			continue
		}
		for _, addr := range provider.GetAddrs() {
			if _, err := multiaddr.NewMultiaddrBytes(addr); err == nil {
				return true
			}
		}
	}
	return false
}

func (s *server) kill(death Death) error {
	if err := s.stop(); err != nil {
		return err
	}
	bound, err := manet.Listen(s.addr)
	if err != nil {
		return fmt.Errorf("keeping the port of server %d: %w", s.number, err)
	}
	listener := manet.NetListener(bound)
	if death == Refuse {
		defer listener.Close()
		return s.reservePort(listener)
	}
	s.remains = append(s.remains, listener)
	go s.staySilent(listener)
	return nil
}

// reservePort keeps a connection on the listener's port. Once the listener is
// closed the port refuses dials, yet the system does not hand it to another
// process, which would answer in the server's place and block its revival.
func (s *server) reservePort(listener net.Listener) error {
	outer, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		return err
	}
	s.remains = append(s.remains, outer)
	for {
		inner, err := listener.Accept()
		if err != nil {
			return err
		}
		if inner.RemoteAddr().String() == outer.LocalAddr().String() {
			s.remains = append(s.remains, inner)
			return nil
		}
		_ = inner.Close()
	}
}

func (s *server) staySilent(listener net.Listener) {
	closed, cancel := context.WithCancel(context.Background())
	defer cancel()
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		s.swarm.traffic.silentDial()
		go func() {
			defer conn.Close()
			defer context.AfterFunc(closed, func() { _ = conn.Close() })()
			_, _ = io.Copy(io.Discard, conn)
		}()
	}
}

func (s *server) stop() error {
	var err error
	if s.dht != nil {
		err = errors.Join(s.dht.Host().Close(), s.dht.Close())
	}
	if s.delayer != nil {
		err = errors.Join(err, s.delayer.Close())
	}
	for _, remnant := range s.remains {
		err = errors.Join(err, remnant.Close())
	}
	s.dht, s.delayer, s.remains = nil, nil, nil
	return err
}

// interceptingHost puts the server's Interceptor in front of kad-dht's handler.
type interceptingHost struct {
	host.Host
	server *server
}

func (h interceptingHost) SetStreamHandler(id protocol.ID, serve network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(stream network.Stream) {
		if intercept := h.server.interceptor.Load(); intercept != nil && *intercept != nil {
			(*intercept)(stream, serve)
			return
		}
		serve(stream)
	})
}
