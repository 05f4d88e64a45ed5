package sender

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/signal"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/lookup"
	"herald/provider/kad/internal/peermap"
)

const (
	// searchTick is how soon a search notices that a server has become late.
	searchTick = 20 * time.Millisecond
	// A search that has long heard nothing looks again after this part of that time.
	idleTickShare = 32
	// radiusFactor allows for chance and for dead servers, when the distance of a
	// key's closest servers is estimated from that of the node's own.
	radiusFactor = 3
)

// Query describes a search.
type Query struct {
	// Request is sent to each server that is asked.
	Request Request
	// Shape needs no Radius, Wary or Quota.
	Shape lookup.Options
	// Observe sees each step of each request. Calls are concurrent.
	Observe func(Event)
}

// Step is a point in the life of a request.
type Step int

// The steps. A request ends with Replied or Failed, unless it is abandoned.
const (
	Dialing Step = iota
	Sending
	Replied
	Failed
)

// Event is one step of a request to a server.
type Event struct {
	Step   Step
	Server peer.ID
	Reply  Reply
	Err    error
}

// Take is given each reply, and reports whether it counts towards the quorum.
type Take func(from peer.ID, reply Reply) (vote bool)

// Search runs one look-up: it sends the requests that the look-up asks for, and
// keeps the map informed. Its methods are for one goroutine.
type Search struct {
	// Lookup's options may be changed between runs, and by Take.
	Lookup *lookup.Lookup

	sender  *Sender
	query   Query
	life    context.Context
	began   time.Time
	running sync.WaitGroup
	changed signal.Flag
	// manyLive is set if the map has enough live servers to hold a key.
	manyLive bool

	// Sender.mu guards the rest.
	calls  map[peer.ID]*call
	ended  []*call
	spared map[peer.ID]bool
	// silent calls are held against their servers once any server has answered.
	// Until then the fault may be this node's.
	silent  []*call
	lastErr error
	heard   bool
	starved bool
}

// NewSearch starts at the closest servers in the map. Requests end with life at
// the latest. The caller closes the search.
func (c *Sender) NewSearch(life context.Context, query Query) (*Search, error) {
	seeds := c.config.Network.Seeds()
	if len(seeds) == 0 {
		return nil, ErrNoServer
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.seed(seeds)
	shape, k := query.Shape, query.Shape.Width
	shape.Radius, shape.Wary, shape.Quota = c.radius(k), true, c.servers.Quota()

	start := c.nearby(shape)
	for _, seed := range seeds {
		start = append(start, c.servers.Find(peermap.Contact{ID: seed.ID}))
	}
	return &Search{
		Lookup: lookup.New(shape, start), sender: c, query: query, life: life, began: now(),
		changed: signal.NewFlag(), calls: map[peer.ID]*call{}, spared: map[peer.ID]bool{},
		manyLive: c.servers.Count(proven, k) == k,
	}, nil
}

// nearby returns the nearest servers and, whatever is wrong with those, proven ones
// behind them.
func (c *Sender) nearby(shape lookup.Options) []*peermap.Server {
	nearest := c.servers.Closest(shape.Target, func(*peermap.Server) bool { return true }, 3*shape.Width)
	return append(nearest, c.servers.Closest(shape.Target, proven, 2*max(shape.Width, shape.Paths))...)
}

func proven(s *peermap.Server) bool { return !s.Dead() && !s.Answered.IsZero() }

// radius is the distance within which a key's k closest servers lie. The node's
// own neighbours show it, since the routing table holds them all.
func (c *Sender) radius(k int) keyspace.Position {
	self := keyspace.Locate([]byte(c.config.Self))
	neighbours := c.servers.Closest(self, func(s *peermap.Server) bool { return !s.Dead() }, k)
	if len(neighbours) < k {
		return math.MaxUint64
	}
	return min(neighbours[k-1].Position^self, math.MaxUint64/radiusFactor) * radiusFactor
}

// Run asks until the look-up is done or enough is true, which may be nil. It
// fails if no server has answered. It may be called again.
func (s *Search) Run(ctx context.Context, take Take, enough func() bool) error {
	err := s.until(ctx, take, func() bool { return enough != nil && enough() || s.advance() })
	s.sender.mu.Lock()
	defer s.sender.mu.Unlock()
	switch {
	case err != nil || s.heard || enough != nil && enough():
		return err
	case s.lastErr != nil:
		return fmt.Errorf("%w; the last failed with %w", ErrNoAnswer, s.lastErr)
	}
	return ErrNoAnswer
}

// ErrNoAnswer means that servers are known, but none replied.
var ErrNoAnswer = errors.New("no DHT server answered")

// Starved reports whether a request failed for lack of room at this node.
func (s *Search) Starved() bool { return s.starved }

// Refresh adds the closest servers that the map has learnt of since the search began.
func (s *Search) Refresh() {
	s.sender.mu.Lock()
	defer s.sender.mu.Unlock()
	s.Lookup.Offer(s.sender.nearby(s.Lookup.Options))
}

// Drain takes the replies to the requests under way, until they are overdue. It
// does not wait for servers that were dead.
func (s *Search) Drain(ctx context.Context, take Take) error {
	return s.until(ctx, take, func() bool {
		s.sender.mu.Lock()
		defer s.sender.mu.Unlock()
		drained := true
		for _, c := range s.calls {
			c.cutIfOverdue(now())
			drained = drained && s.status(c.server).Dead
		}
		return drained
	})
}

func (s *Search) until(ctx context.Context, take Take, done func() bool) error {
	for changed := time.Now(); ; {
		if err := errors.Join(ctx.Err(), s.life.Err()); err != nil {
			return err
		}
		if s.collect(take); done() {
			return nil
		}
		select {
		case <-s.changed:
			changed = time.Now()
		case <-time.After(max(searchTick, time.Since(changed)/idleTickShare)):
		case <-s.life.Done():
		case <-ctx.Done():
		}
	}
}

func (s *Search) advance() (done bool) {
	s.sender.mu.Lock()
	defer s.sender.mu.Unlock()
	s.makeRoom()
	s.Lookup.Majority = s.sender.majority(s.query.Shape.Majority)
	ask, done := s.Lookup.Next(s.status)
	for _, server := range ask {
		s.start(server)
	}
	for id, call := range s.calls {
		// A server that drops each connection must not be dialed for ever.
		call.spare = s.Lookup.Spare(id) && !s.spared[id]
	}
	return done
}

// makeRoom gives up overdue dials while other calls wait for a place in the budget.
func (s *Search) makeRoom() {
	at, queued := now(), false
	for _, c := range s.calls {
		queued = queued || c.crowded.Load() && at.Sub(c.began) > minUrgentHedge
	}
	for _, c := range s.calls {
		if queued && !c.connected {
			c.cutIfOverdue(at)
		}
	}
}

// collect passes the calls that have ended to the look-up. Take may be slow, so
// it runs outside the lock.
func (s *Search) collect(take Take) {
	c := s.sender
	c.mu.Lock()
	ended := s.ended
	s.ended = nil
	c.mu.Unlock()
	for _, call := range ended {
		id := call.server.ID
		vote := call.err == nil && take(id, call.reply)
		c.mu.Lock()
		delete(s.calls, id)
		switch {
		case call.retracted:
			s.Lookup.Retract(id)
			s.spared[id] = true
		case call.err != nil:
			s.Lookup.Failed(id)
			s.lastErr, s.starved = call.err, s.starved || errors.Is(call.err, ErrShortage)
		default:
			s.Lookup.Answered(id, call.closer, vote)
			s.heard = true
		}
		c.mu.Unlock()
	}
}

// Closest returns the servers that have answered, closest first, and how many of
// them are sure to be among the closest alive.
func (s *Search) Closest() (ids []peer.ID, sure int) {
	s.sender.mu.Lock()
	defer s.sender.mu.Unlock()
	servers, sure := s.Lookup.Closest(s.status)
	for _, server := range servers {
		ids = append(ids, server.ID)
	}
	return ids, sure
}

// Close drops the requests that still wait for the node's limits. It waits for
// the others until they are overdue, because their ends tell the map who is alive.
func (s *Search) Close() {
	s.sender.mu.Lock()
	// If too little was found, one server that nobody waited for gets its full time.
	// It may be very far away, and the next search then knows.
	var distant *call
	for _, call := range s.calls {
		if s.Lookup.FoundTooLittle() && call.dialed && !call.ended && call.server.NeverReached() && !call.server.WaitedOut {
			distant = call
		}
		call.abandoned = true
		if !call.dialed && call.sent.IsZero() {
			call.cancel()
		}
	}
	s.sender.mu.Unlock()
	_ = s.until(s.life, func(peer.ID, Reply) bool { return false }, func() bool {
		s.sender.mu.Lock()
		defer s.sender.mu.Unlock()
		for _, call := range s.calls {
			if call != distant {
				call.cutIfOverdue(now())
			}
		}
		return len(s.calls) == 0
	})
	s.running.Wait()
}

// Send makes one request of a server, outside any look-up.
func (c *Sender) Send(ctx context.Context, id peer.ID, request Request) (Reply, error) {
	s := &Search{sender: c, query: Query{Request: request, Observe: func(Event) {}}, began: now()}
	c.mu.Lock()
	call := &call{search: s, server: c.servers.Find(peermap.Contact{ID: id})}
	c.mu.Unlock()
	call.run(ctx)
	return call.reply, call.err
}

// Nearest returns the closest servers to a key that have answered and are not
// known to be dead.
func (c *Sender) Nearest(key []byte) (contacts []peermap.Contact) {
	c.mu.Lock()
	defer c.mu.Unlock()
	k, quota := c.config.Replication, c.servers.Quota()
	for _, s := range c.servers.Closest(keyspace.Locate(key), proven, 3*k) {
		if len(contacts) < k && quota.Take(s) {
			contacts = append(contacts, peermap.Contact{ID: s.ID, Addrs: s.Addrs})
		}
	}
	return contacts
}

// Live returns the number of servers that answered when they were last tried.
func (c *Sender) Live() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.servers.Count(proven, math.MaxInt)
}
