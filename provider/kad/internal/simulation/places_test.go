package simulation_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/sender"
)

const (
	fastRequest = 30 * time.Millisecond
	slowRequest = 6 * time.Second
)

// place is a destination as its own servers see it.
type place struct {
	world *world
	name  string
	open  func(context.Context) provider.Destination
	// servers is one, but for a DHT.
	servers []*server
	mirror  bool

	present, down, choosy bool
	// strategy is in force, and wanted is configured. Empty means the default.
	strategy, wanted string
	ttl              time.Duration
	lostAt           time.Time
	disturbed        time.Time

	asked  map[*block]bool
	doubts map[*block]*doubt
}

type server struct {
	id         peer.ID
	dead, slow bool
	records    map[*block]record
	// perPeer servers keep one list of addresses for all records. A DHT server
	// adds to it, and an indexer replaces it.
	perPeer   bool
	addresses map[int]bool
}

type record struct {
	expires time.Time
	address int
}

func newPlace(w *world, name string) *place {
	return &place{world: w, name: name, ttl: lifetime, asked: map[*block]bool{}, doubts: map[*block]*doubt{}}
}

func (p *place) addServer() *server {
	s := &server{id: peer.ID(fmt.Sprint(p.name, len(p.servers))), records: map[*block]record{}, addresses: map[int]bool{}}
	p.servers = append(p.servers, s)
	return s
}

func (s *server) delay() time.Duration {
	if s.slow {
		return slowRequest
	}
	return fastRequest
}

// store is called with the lock held.
func (p *place) store(s *server, b *block, address int) {
	s.records[b], s.addresses[address] = record{p.world.trueTime().Add(p.ttl), address}, true
}

// holds returns the latest end of a record of the block, and whether one that
// has not expired carries the node's present address.
func (p *place) holds(b *block) (expires time.Time, reachable bool) {
	for _, s := range p.servers {
		r, held := s.records[b]
		if p.mirror {
			r.expires = p.world.trueTime().Add(lifetime)
		}
		if s.perPeer && s.addresses[p.world.address] {
			r.address = p.world.address
		}
		if held && r.expires.After(expires) {
			expires = r.expires
		}
		reachable = reachable || held && r.expires.After(p.world.trueTime()) && r.address == p.world.address
	}
	return expires, reachable
}

func (p *place) refuses(b *block) bool { return p.choosy && b.odd }

var errRefusal = errors.New("451 Unavailable For Legal Reasons")

// request carries records to a server, which takes all of them or none.
func (p *place) request(ctx context.Context, s *server, keys []keyspace.Key) (address int, err error) {
	w := p.world
	var delay time.Duration
	w.locked(func() {
		address, delay = w.address, s.delay()
		for _, key := range keys {
			w.checkSent(p, w.blocks[string(key.Hash)])
		}
	})
	if !signal.Sleep(ctx, delay) {
		return 0, ctx.Err()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if p.down || s.dead {
		return 0, errors.New("503 Service Unavailable")
	}
	if slices.ContainsFunc(keys, func(key keyspace.Key) bool { return p.refuses(w.blocks[string(key.Hash)]) }) {
		return 0, errRefusal
	}
	for _, key := range keys {
		p.store(s, w.blocks[string(key.Hash)], address)
	}
	return address, nil
}

// router is an HTTP router.
type router struct{ *place }

func newRouter(w *world, name string) *place {
	p := newPlace(w, name)
	p.addServer()
	p.open = func(context.Context) provider.Destination { return provider.Destination{Target: router{p}} }
	return p
}

func (router) Ready() error { return nil }

func (r router) Deliver(ctx context.Context, batch provider.Batch) (receipt provider.Receipt, err error) {
	_, err = r.request(ctx, r.servers[0], batch.Keys)
	r.world.locked(func() { receipt = provider.Receipt{Records: len(batch.Keys), Holders: 1, TTL: r.ttl} })
	return receipt, err
}

// indexer follows a view as a publisher does: new keys by their sequence numbers,
// and removals by asking.
type indexer struct {
	*place
	next, removals uint64
}

func newIndexer(w *world) *place {
	p := newPlace(w, "indexer")
	p.mirror, p.addServer().perPeer = true, true
	p.open = func(context.Context) provider.Destination {
		return provider.Destination{Mirror: &indexer{place: p}, SyncInterval: 5 * time.Second, LostAt: func() (at time.Time) {
			w.locked(func() { at = p.lostAt })
			return at
		}}
	}
	return p
}

func (x *indexer) Sync(ctx context.Context, view provider.View) error {
	w, s := x.world, x.servers[0]
	var listed []multihash.Multihash
	var lostAt time.Time
	w.locked(func() {
		for b := range s.records {
			listed = append(listed, b.key)
		}
		if lostAt = x.lostAt; len(listed) == 0 || x.removals != view.Removals() {
			x.next = 0
		}
	})
	live, err := view.Contains(ctx, listed)
	var added []keyspace.Key
	err = errors.Join(err, view.Each(ctx, x.next, func(key multihash.Multihash, _ uint64) error {
		if !slices.ContainsFunc(listed, func(other multihash.Multihash) bool { return string(other) == string(key) }) {
			added = append(added, keyspace.NewKey(key))
		}
		return nil
	}))
	if err != nil {
		return err
	}
	address, err := x.request(ctx, s, added)
	if err != nil {
		return err
	}
	w.locked(func() {
		for i, key := range listed {
			if b := w.blocks[string(key)]; !live[i] {
				w.checkWithdrawn(x.place, b)
				delete(s.records, b)
			}
		}
		if s.addresses, x.next, x.removals = map[int]bool{address: true}, view.Stamp()+1, view.Removals(); !lostAt.Equal(x.lostAt) {
			x.next = 0
		}
	})
	return nil
}

// dht is five servers that all know each other, of which three get each key.
type dht struct{ *place }

func newDHT(w *world) *place {
	p := newPlace(w, "dht")
	for i := range 5 {
		p.addServer().perPeer = i > 0
	}
	p.open = func(ctx context.Context) provider.Destination {
		target := sender.New(sender.Config{
			Network: dht{p}, Self: "provider", Replication: 3, Interval: interval, ConnsPerBatch: 4, SendTimeout: 10 * time.Second,
			Addrs: func() (addrs string) {
				w.locked(func() { addrs = fmt.Sprint(w.address) })
				return addrs
			},
		})
		w.beside.Go(func() {
			for signal.Sleep(ctx, time.Minute) {
				target.CheckDialOutage(ctx)
				target.Tidy()
			}
		})
		return provider.Destination{Target: shortLived{target}}
	}
	return p
}

type shortLived struct{ *sender.Sender }

func (s shortLived) Survey() provider.Survey {
	survey := s.Sender.Survey()
	survey.RecordLifetime = lifetime
	return survey
}

func (d dht) Seeds() (seeds []sender.Seed) {
	d.world.locked(func() {
		for _, s := range d.servers {
			if !d.down && !s.dead {
				seeds = append(seeds, sender.Seed{ID: s.id, Connected: true, Addrs: func() []string { return []string{"address"} }})
			}
		}
	})
	return seeds
}

func (d dht) Open(ctx context.Context, contact peermap.Contact, options sender.OpenOptions) (sender.Conn, error) {
	s := d.servers[slices.IndexFunc(d.servers, func(s *server) bool { return s.id == contact.ID })]
	var silent bool
	if d.world.locked(func() { silent = d.down || s.dead }); silent {
		options.OnDial()
		signal.Sleep(ctx, options.DialTimeout)
		return nil, fmt.Errorf("%w: timed out", sender.ErrDial)
	}
	return conn{d, s}, nil
}

type conn struct {
	dht
	server *server
}

func (conn) Addr() string { return "address" }
func (conn) Close()       {}

func (c conn) Exchange(ctx context.Context, request sender.Request) (sender.Reply, error) {
	began := time.Now()
	timed, cancel := context.WithTimeout(ctx, request.Timeout)
	defer cancel()
	address, err := c.request(timed, c.server, request.Announce)
	if errors.Is(err, errRefusal) {
		return sender.Reply{}, sender.ErrReset
	} else if err != nil {
		<-timed.Done()
		return sender.Reply{}, errors.Join(ctx.Err(), sender.ErrTimeout)
	}
	reply := sender.Reply{Taken: len(request.Announce), Took: time.Since(began), Addrs: fmt.Sprint(address)}
	if c.server.perPeer {
		reply.Traits.Pings = peermap.Yes
	}
	if request.Find != nil {
		reply.CloserPeers = c.closest(request.Find.Position)
	}
	return reply, nil
}

func (c conn) closest(target keyspace.Position) *peermap.CloserPeers {
	others := map[keyspace.Position]peer.ID{}
	for _, s := range c.servers {
		if s != c.server {
			others[keyspace.Locate([]byte(s.id))^target] = s.id
		}
	}
	reply := &peermap.CloserPeers{Target: target}
	for _, distance := range slices.Sorted(maps.Keys(others))[:3] {
		reply.Named = append(reply.Named, distance^target)
		reply.Contacts = append(reply.Contacts, peermap.Contact{ID: others[distance], Addrs: []string{"address"}})
	}
	return reply
}
