package netsim

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/signal"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/pool"
	"herald/provider/kad/internal/sender"
)

// Self is the ID of the simulated provider.
const Self = peer.ID("provider")

const (
	dialRoundTrips = 3
	connectionIdle = 10 * time.Second
)

// Network is a sender.Network.
type Network struct {
	began   time.Time
	servers population
	byID    map[peer.ID]*server

	mu       sync.Mutex
	ledger   ledger
	lastUsed map[*server]time.Duration
	cutOff   bool
	// kept is set while dials fail, to the servers whose connections last.
	kept   map[*server]bool
	seeds  []sender.Seed
	seeded time.Duration
	// pool is nil without a budget. Its connections are those that are open.
	pool *pool.Pool
	open map[peer.ID]bool
}

// New returns a network whose time starts now.
func New(config Config) *Network {
	n := &Network{began: time.Now(), servers: newPopulation(config), byID: map[peer.ID]*server{}, lastUsed: map[*server]time.Duration{}}
	n.ledger.keys = map[string]*history{}
	if config.Budget != (pool.Config{}) {
		n.pool, n.open = pool.New(host{n}, config.Budget), map[peer.ID]bool{}
	}
	for _, s := range n.servers {
		n.byID[s.id] = s
	}
	return n
}

func (n *Network) now() time.Duration { return time.Since(n.began) }

// CutOff takes the provider's connection away, or gives it back. Its routing
// table does not notice.
func (n *Network) CutOff(cut bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cutOff = cut
}

// BlockDials has every dial time out, or work again. The connections to the
// routing table last, as behind a full NAT table.
func (n *Network) BlockDials(block bool) {
	var kept map[*server]bool
	if block {
		kept = map[*server]bool{}
		for _, seed := range n.Seeds() {
			kept[n.byID[seed.ID]] = true
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.kept = kept
}

func (n *Network) reaches(s *server) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return !n.cutOff && s != nil && s.live(n.now())
}

// Seeds returns the provider's routing table, which holds only servers that it reached.
func (n *Network) Seeds() []sender.Seed {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := n.now()
	if n.seeds != nil && now-n.seeded < time.Minute {
		return n.seeds
	}
	n.seeds, n.seeded = nil, now
	for _, s := range n.servers.table(nil, keyspace.Locate([]byte(Self)), 0, now) {
		if !s.undialable {
			n.seeds = append(n.seeds, sender.Seed{ID: s.id, Connected: s.live(now), Addrs: func() []string { return []string{"address"} }})
		}
	}
	return n.seeds
}

// Open implements sender.Network.
func (n *Network) Open(ctx context.Context, contact peermap.Contact, options sender.OpenOptions) (sender.Conn, error) {
	s := n.byID[contact.ID]
	if n.pool != nil {
		release, err := n.pool.Acquire(ctx, contact, options)
		return conn{n, s, release}, err
	}
	n.mu.Lock()
	used, known := n.lastUsed[s]
	kept := n.kept[s]
	n.mu.Unlock()
	if n.reaches(s) && (kept || known && n.now()-used < connectionIdle) {
		return conn{n, s, func() {}}, nil
	}
	options.OnDial()
	return conn{n, s, func() {}}, n.dial(ctx, s, options.DialTimeout)
}

func (n *Network) dial(ctx context.Context, s *server, timeout time.Duration) error {
	reachable := n.reaches(s)
	n.mu.Lock()
	n.ledger.Dials++
	reachable = reachable && n.kept == nil && dialRoundTrips*s.roundTrip <= timeout
	if reachable {
		n.ledger.Connections++
	}
	n.mu.Unlock()
	if !reachable {
		signal.Sleep(ctx, timeout)
		return fmt.Errorf("%w: timed out", sender.ErrDial)
	}
	signal.Sleep(ctx, dialRoundTrips*s.roundTrip)
	return ctx.Err()
}

type conn struct {
	network *Network
	server  *server
	release func()
}

func (c conn) Exchange(ctx context.Context, request sender.Request) (sender.Reply, error) {
	n, s := c.network, c.server
	took := s.roundTrip + time.Duration(len(request.Announce))*s.recordTime
	if !n.reaches(s) || took > request.Timeout {
		signal.Sleep(ctx, request.Timeout)
		return sender.Reply{}, sender.ErrTimeout
	}
	n.mu.Lock()
	n.lastUsed[s] = n.now() + took
	n.ledger.note(n.servers, s, request, n.now())
	n.mu.Unlock()
	if !signal.Sleep(ctx, took) {
		return sender.Reply{}, ctx.Err()
	}
	reply := sender.Reply{Taken: len(request.Announce), Took: took}
	if request.Find != nil {
		reply.CloserPeers = &peermap.CloserPeers{Target: request.Find.Position}
		for _, named := range n.servers.answer(s, request.Find.Position, n.now()) {
			reply.CloserPeers.Named = append(reply.CloserPeers.Named, named.position)
			reply.CloserPeers.Contacts = append(reply.CloserPeers.Contacts, peermap.Contact{ID: named.id, Addrs: []string{"address"}})
		}
	}
	return reply, nil
}

func (conn) Addr() string { return "address" }
func (c conn) Close()     { c.release() }

// Live returns the number of servers that can be reached now.
func (n *Network) Live() int {
	now := n.now()
	return len(slices.DeleteFunc(slices.Clone(n.servers), func(s *server) bool { return !s.live(now) }))
}
