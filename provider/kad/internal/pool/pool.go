// Package pool shares a budget of connections among the sessions of all DHTs of
// a node. It decides who dials next and which connection makes room, and leaves
// the sockets to a Host.
package pool

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/sender"
)

const (
	// idleTime keeps a connection for the next batch of the same region.
	idleTime = 10 * time.Second
	// tickPeriod is how soon the pool notices what happens outside it: traffic of
	// others on its connections, and room under the host's limits.
	tickPeriod = time.Second
	// maxSessions leaves kad-dht some of the 32 streams that JS and Rust servers
	// allow one peer.
	maxSessions = 24
)

// Use is what a connection serves, apart from the pool's sessions.
type Use int

const (
	// Unused connections serve nothing else.
	Unused Use = iota
	// RoutingTable connections carry nothing, but kad-dht protects them. It does
	// so for every peer that enters its first two buckets.
	RoutingTable
	// Shared connections carry the traffic of others, or are claimed by them.
	Shared
)

// Host holds the connections. Only Dial and Disconnect may block.
type Host interface {
	Connected(id peer.ID) bool
	// Dial fails with sender.ErrShortage if the host had no room for the attempt.
	Dial(ctx context.Context, server peermap.Contact, options sender.OpenOptions) error
	// Disconnect closes the outbound connections to a peer, unless it is Shared.
	Disconnect(id peer.ID)
	// Protect keeps the connection manager from trimming a peer, or lets it again.
	Protect(id peer.ID, protect bool)
	Use(id peer.ID) Use
	// Outbound returns the DHT servers that any part of the node has dialed.
	Outbound() []peer.ID
	Room() Room
}

// Room describes the hard limit on connections that is closest to being reached.
type Room struct {
	// Limit is the name of the setting. It is empty if there is no such limit.
	Limit      string
	Size, Free int
}

// Config is the budget. Zero means no limit.
type Config struct {
	Connections int
	// ConnectionsLimit names the host's setting, if one has lowered Connections.
	ConnectionsLimit string
	DialsPerSecond   float64
	// PendingDials bounds the dials under way, and PendingDialsLimit names its source.
	PendingDials      int
	PendingDialsLimit string
}

// Pool tracks the connections that it opened, and closes them when they are idle
// or their place is needed.
type Pool struct {
	host   Host
	config Config

	mu      sync.Mutex
	servers map[peer.ID]*server
	// held counts the servers that have a place, and dialing those being dialed.
	held, dialing int
	// lent are the pool's connections that have passed to the routing table.
	lent  map[peer.ID]bool
	queue []*waiter
	rate  dialRate
	// After a shortage, at most maxDialing dials run at a time until shortUntil.
	maxDialing int
	shortUntil time.Time
	waits      waits
	timer      *time.Timer
	ticked     time.Time
	closed     bool
}

// server has sessions, or a connection that the pool holds.
type server struct {
	id peer.ID
	// users counts the sessions that wait or run, and turns those that run.
	users int
	turns chan struct{}
	// held is set while it has a place in the budget.
	held bool
	// change is the dial or the close that is under way.
	change *change
	// batch is the newest that has used it.
	batch     sender.BatchRef
	keep      bool
	idleSince time.Time
}

// change is a dial or a close. The sessions that arrive meanwhile wait for it.
type change struct {
	done chan struct{}
	// err is the failure of a dial, which stands for all of them.
	err error
}

// New returns an empty pool.
func New(host Host, config Config) *Pool {
	return &Pool{
		host: host, config: config, servers: map[peer.ID]*server{}, lent: map[peer.ID]bool{},
		rate: dialRate{perSecond: config.DialsPerSecond, servers: map[peer.ID]time.Time{}},
	}
}

// Acquire returns once the server is connected. The connection stays open and
// protected until release is called.
func (p *Pool) Acquire(ctx context.Context, contact peermap.Contact, options sender.OpenOptions) (release func(), err error) {
	s := p.enter(contact.ID, options)
	if err := p.connect(ctx, s, contact, options); err != nil {
		p.leave(s)
		return nil, err
	}
	select {
	case s.turns <- struct{}{}:
	case <-ctx.Done():
		p.leave(s)
		return nil, ctx.Err()
	}
	return sync.OnceFunc(func() {
		<-s.turns
		p.leave(s)
	}), nil
}

func (p *Pool) server(id peer.ID) *server {
	if p.servers[id] == nil {
		p.servers[id] = &server{id: id, turns: make(chan struct{}, maxSessions)}
	}
	return p.servers[id]
}

func (p *Pool) enter(id peer.ID, options sender.OpenOptions) *server {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.server(id)
	if s.users++; s.users == 1 {
		p.host.Protect(id, true)
	}
	if s.batch.Ended() || options.Batch.Number > s.batch.Number {
		s.batch = options.Batch
	}
	s.keep = s.keep || options.Lookup
	return s
}

func (p *Pool) leave(s *server) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.users--; s.users > 0 {
		return
	}
	p.host.Protect(s.id, false)
	s.idleSince = time.Now()
	p.review(s)
	p.dispatch()
}

// connect dials unless the server is connected, or joins a dial under way.
func (p *Pool) connect(ctx context.Context, s *server, contact peermap.Contact, options sender.OpenOptions) error {
	for {
		w := p.enqueue(s, options)
		if w == nil {
			return nil
		}
		select {
		case <-w.woken:
		case <-ctx.Done():
			p.dequeue(w)
		}
		if w.dials {
			return p.dial(ctx, w, contact, options)
		}
		if w.change != nil {
			select {
			case <-w.change.done:
				if w.change.err != nil {
					return w.change.err
				}
			case <-ctx.Done():
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
}

func (p *Pool) dial(ctx context.Context, w *waiter, contact peermap.Contact, options sender.OpenOptions) error {
	if w.evicted != nil {
		p.disconnect(w.evicted)
	}
	err := ctx.Err()
	if err == nil {
		options.OnDial()
		err = p.host.Dial(ctx, contact, options)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dialing--
	if err == nil {
		p.rate.connected(contact.ID, time.Now())
	} else {
		p.unhold(w.server)
	}
	if errors.Is(err, sender.ErrShortage) {
		p.noteShortage(err)
	}
	if ctx.Err() == nil { // a session that gave up has learnt nothing of the server
		w.change.err = err
	}
	w.server.change = nil
	close(w.change.done)
	p.dispatch()
	return err
}

// Close closes the connections that the pool opened and that serve nobody.
func (p *Pool) Close() {
	p.mu.Lock()
	p.closed = true
	unwanted := p.expired(time.Now())
	p.dispatch()
	p.mu.Unlock()
	for _, s := range unwanted {
		p.disconnect(s)
	}
}
