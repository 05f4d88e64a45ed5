package query_test

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/signal"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/sender"
)

const (
	replication = 20
	// A cold dial takes four round trips, which are log-normal around 100 ms. These
	// are assumptions.
	dialRoundTrips = 4
	connectionIdle = 30 * time.Second
)

// A value is a sequence number, and a last byte that stands for its signature.
func value(sequence uint64) []byte { return append(binary.BigEndian.AppendUint64(nil, sequence), 1) }
func forged() []byte               { return append(binary.BigEndian.AppendUint64(nil, math.MaxUint64), 0) }

func sequenceOf(value []byte) uint64 {
	if value == nil {
		return 0
	}
	return binary.BigEndian.Uint64(value)
}

// validator takes the sequence numbers below expiredBelow as expired.
type validator struct{ expiredBelow uint64 }

func (v *validator) Validate(_ string, value []byte) error {
	if len(value) != 9 || value[8] != 1 || sequenceOf(value) < v.expiredBelow {
		return errors.New("invalid")
	}
	return nil
}

func (*validator) Select(_ string, values [][]byte) (int, error) {
	if sequenceOf(values[1]) > sequenceOf(values[0]) {
		return 1, nil
	}
	return 0, nil
}

type server struct {
	id        peer.ID
	position  keyspace.Position
	addr      string
	roundTrip time.Duration
	silent    bool
	// shortages is how many more dials to it the node has no room for.
	shortages int
	// A liar confirms each put but keeps the first, forges values, and names only
	// other liars and servers that do not exist.
	liar      bool
	table     []*server
	values    map[string][]byte
	providers map[string][]peer.AddrInfo
	requests  []time.Time
	dials     int
}

// world is a DHT in virtual time. Its tables are never refreshed, so they keep the dead.
type world struct {
	mu      sync.Mutex
	random  *rand.Rand
	servers []*server
	byID    map[peer.ID]*server
}

func newWorld(seed uint64, servers int, silent, lying float64) *world {
	w := &world{random: rand.New(rand.NewPCG(seed, 2)), byID: map[peer.ID]*server{}}
	for i := range servers {
		s := w.newServer()
		s.silent, s.liar = i > 0 && w.random.Float64() < silent, i > 0 && w.random.Float64() < lying
		w.servers, w.byID[s.id] = append(w.servers, s), s
	}
	for _, s := range w.servers {
		s.table = w.tableAt(s.position, func(other *server) bool { return other != s && (other.liar || !s.liar) })
		for i := 0; s.liar && i < servers/10; i++ {
			s.table = append(s.table, w.newServer())
		}
	}
	return w
}

func (w *world) newServer() *server {
	id := binary.BigEndian.AppendUint64(nil, w.random.Uint64())
	return &server{
		id: peer.ID(id), position: keyspace.Locate(id), addr: string(id),
		roundTrip: time.Duration(float64(100*time.Millisecond) * math.Exp(0.5*w.random.NormFloat64())),
		values:    map[string][]byte{}, providers: map[string][]peer.AddrInfo{},
	}
}

func (w *world) tableAt(position keyspace.Position, admits func(*server) bool) (table []*server) {
	var filled [keyspace.Bits + 1]int
	for _, i := range w.random.Perm(len(w.servers)) {
		s := w.servers[i]
		if bucket := s.position.Shared(position); admits(s) && filled[bucket] < replication {
			table = append(table, s)
			filled[bucket]++
		}
	}
	return table
}

func closestOf(servers []*server, key string) []*server {
	target := keyspace.Locate([]byte(key))
	servers = slices.Clone(servers)
	slices.SortFunc(servers, func(a, b *server) int { return cmp.Compare(a.position^target, b.position^target) })
	return servers[:min(len(servers), replication)]
}

// change runs under the lock, since requests may be under way.
func (w *world) change(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

// holders returns the live servers that should hold a key, closest first.
func (w *world) holders(key string) (live []*server) {
	w.change(func() { live = slices.DeleteFunc(slices.Clone(w.servers), func(s *server) bool { return s.silent }) })
	return closestOf(live, key)
}

func (w *world) plant(key string, value []byte, servers []*server) {
	w.change(func() {
		for _, s := range servers {
			s.values[key] = value
		}
	})
}

// lacking counts the honest holders that do not have a sequence number.
func (w *world) lacking(key string, sequence uint64) (n int) {
	holders := w.holders(key)
	w.change(func() {
		for _, s := range holders {
			if !s.liar && sequenceOf(s.values[key]) != sequence {
				n++
			}
		}
	})
	return n
}

// link is one node's way into the world.
type link struct {
	*world
	table    []*server
	lastUsed map[peer.ID]time.Time
	cutOff   bool
	// noDials leaves only the open connections, as a full NAT table does.
	noDials bool
	// throttle is how long each request waits for the upload limit.
	throttle time.Duration
	// queue is how long each dial waits for the node's limits.
	queue    time.Duration
	requests int
	dials    int
}

func (w *world) newLink(self peer.ID) *link {
	l := &link{world: w, lastUsed: map[peer.ID]time.Time{}}
	w.change(func() {
		l.table = w.tableAt(keyspace.Locate([]byte(self)), func(s *server) bool { return !s.silent })
	})
	return l
}

func (l *link) Seeds() (seeds []sender.Seed) {
	for _, s := range l.table {
		seeds = append(seeds, sender.Seed{ID: s.id, Connected: l.Connected(s.id), Addrs: func() []string { return []string{s.addr} }})
	}
	return seeds
}

func (l *link) Connected(id peer.ID) (connected bool) {
	l.change(func() { connected = l.reaches(l.byID[id]) && time.Since(l.lastUsed[id]) < connectionIdle })
	return connected
}

// Identified comes with the first reply, a round trip after the connection.
func (l *link) Identified(id peer.ID) (identified bool) {
	l.change(func() {
		requests := l.byID[id].requests
		identified = len(requests) > 0 && time.Since(requests[len(requests)-1]) < connectionIdle
	})
	return identified
}

func (l *link) reaches(s *server) bool { return s != nil && !s.silent && !l.cutOff }

func (l *link) Open(ctx context.Context, contact peermap.Contact, options sender.OpenOptions) (sender.Conn, error) {
	s := l.byID[contact.ID]
	if l.Connected(contact.ID) {
		return conn{l, s}, nil
	}
	var queue time.Duration
	if l.change(func() { queue = l.queue }); queue > 0 && !signal.Sleep(ctx, queue) {
		return nil, ctx.Err()
	}
	options.OnDial()
	var reachable, short bool
	l.change(func() {
		reachable, l.dials = l.reaches(s) && !l.noDials, l.dials+1
		if s != nil {
			s.dials++
		}
		if short = reachable && s.shortages > 0; short {
			s.shortages--
		}
	})
	if short {
		return nil, sender.ErrShortage
	}
	if !reachable || dialRoundTrips*s.roundTrip > options.DialTimeout {
		signal.Sleep(ctx, options.DialTimeout)
		return nil, fmt.Errorf("%w: timed out", sender.ErrDial)
	}
	if !signal.Sleep(ctx, dialRoundTrips*s.roundTrip) {
		return nil, ctx.Err()
	}
	l.change(func() { l.lastUsed[s.id] = time.Now() })
	return conn{l, s}, nil
}

func (*link) Note(peer.AddrInfo)                                       {}
func (*link) Addrs(id peer.ID) peer.AddrInfo                           { return peer.AddrInfo{ID: id} }
func (*link) Connect(context.Context, peer.ID) error                   { return nil }
func (*link) Close() error                                             { return nil }
func (*link) AddProvider(context.Context, []byte, peer.AddrInfo) error { return nil }

func (*link) GetProviders(context.Context, []byte) ([]peer.AddrInfo, error) { return nil, nil }

type conn struct {
	link   *link
	server *server
}

func (c conn) Addr() string { return c.server.addr }
func (conn) Close()         {}

func (c conn) Exchange(ctx context.Context, request sender.Request) (reply sender.Reply, err error) {
	l, s := c.link, c.server
	var reachable bool
	var throttle time.Duration
	l.change(func() { reachable, throttle = l.reaches(s), l.throttle })
	if throttle > 0 && request.OnThrottle != nil {
		request.OnThrottle(true)
		signal.Sleep(ctx, throttle)
		request.OnThrottle(false)
	}
	if !reachable || s.roundTrip > request.Timeout {
		signal.Sleep(ctx, request.Timeout)
		return reply, sender.ErrTimeout
	}
	if !signal.Sleep(ctx, s.roundTrip) {
		return reply, ctx.Err()
	}
	l.change(func() {
		l.requests++
		l.lastUsed[s.id], s.requests = time.Now(), append(s.requests, time.Now())
		reply = s.answer(request)
	})
	return reply, nil
}

func (s *server) answer(request sender.Request) sender.Reply {
	reply := sender.Reply{Took: s.roundTrip}
	if key := string(request.Put); request.Put != nil {
		held := s.values[key]
		reply.Taken, reply.Absent = 1, !s.liar && sequenceOf(held) > sequenceOf(request.Value)
		if !reply.Absent && (!s.liar || held == nil) {
			s.values[key] = request.Value
		}
	}
	if request.Find == nil {
		return reply
	}
	key := string(request.Find.Hash)
	reply.CloserPeers = &peermap.CloserPeers{Target: request.Find.Position}
	for _, named := range closestOf(s.table, key) {
		reply.CloserPeers.Named = append(reply.CloserPeers.Named, named.position)
		reply.CloserPeers.Contacts = append(reply.CloserPeers.Contacts, peermap.Contact{ID: named.id, Addrs: []string{named.addr}})
	}
	reply.Value, reply.Providers = s.values[key], s.providers[key]
	if s.liar && reply.Value == nil {
		reply.Value = forged()
	}
	return reply
}
