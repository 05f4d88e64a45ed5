// Package lookup walks a Kademlia network towards a key, on one path or, as in
// S/Kademlia, on several that share no server. kad-dht's own walk has one path
// and does not say who answered what.
package lookup

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// patience is how long a silent server keeps a path from asking another.
	patience = time.Second
	// maxRounds ends a path whose servers keep inventing closer ones. An honest
	// network of a million servers takes about five.
	maxRounds = 32
)

// Shape is how a look-up spreads its requests.
type Shape struct {
	// Paths is the number of disjoint walks. With 0 the seeds are taken to be the
	// closest servers already.
	Paths int
	// Concurrency is the number of requests in flight on each path.
	Concurrency int
	// A path ends when its Resiliency closest servers have answered, and the
	// look-up when the Replication closest of all paths have.
	Resiliency, Replication int
}

// Ask sends one request, and returns the servers that the reply names. Calls are
// concurrent, and must end with their context.
type Ask func(ctx context.Context, server peer.ID) ([]peer.ID, error)

type state int

const (
	heard state = iota
	waiting
	answered
	failed
)

type server struct {
	id       peer.ID
	distance kbucket.ID
	state    state
	askedBy  *path
	askedAt  time.Time
}

type path struct {
	servers []*server // closest first
	// shared is set for the last path, which gathers all the others.
	shared                      bool
	concurrency, settle, budget int
}

type reply struct {
	from  *server
	named []peer.ID
	err   error
}

type walk struct {
	target  kbucket.ID
	servers map[peer.ID]*server
	all     *path
}

// Run asks each server at most once, and returns those that answered, closest
// first. If ctx ends first it returns those so far. No call of ask outlives it.
func Run(ctx context.Context, shape Shape, key string, seeds []peer.ID, ask Ask) []peer.ID {
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	w := &walk{
		target:  kbucket.ConvertKey(key),
		servers: map[peer.ID]*server{},
		all:     newPath(shape.Replication, shape.Replication),
	}
	w.all.shared = true
	paths := w.deal(shape, seeds)

	replies := make(chan reply)
	recheck := time.NewTicker(patience / 4)
	defer recheck.Stop()
	for ctx.Err() == nil {
		busy := false
		for _, p := range paths {
			due, open := p.advance(time.Now())
			busy = busy || open
			for _, s := range due {
				asking.Go(func() {
					named, err := ask(ctx, s.id)
					select {
					case replies <- reply{s, named, err}:
					case <-ctx.Done():
					}
				})
			}
		}
		switch {
		case busy:
			select {
			case r := <-replies:
				w.take(r)
			case <-recheck.C:
			case <-ctx.Done():
			}
		case slices.Contains(paths, w.all):
			return w.answered()
		default:
			paths = []*path{w.all}
		}
	}
	return w.answered()
}

func newPath(concurrency, settle int) *path {
	return &path{concurrency: concurrency, settle: settle, budget: settle + maxRounds*concurrency}
}

// deal hands out the seeds in turn, so that each path starts equally close.
func (w *walk) deal(shape Shape, seeds []peer.ID) []*path {
	for _, id := range seeds {
		w.hear(id)
	}
	paths := make([]*path, shape.Paths)
	for i := range paths {
		paths[i] = newPath(shape.Concurrency, shape.Resiliency)
		for at := i; at < len(w.all.servers); at += len(paths) {
			paths[i].add(w.all.servers[at])
		}
	}
	return paths
}

func (w *walk) hear(id peer.ID) *server {
	s, known := w.servers[id]
	if !known {
		s = &server{id: id, distance: kbucket.Xor(w.target, kbucket.ConvertPeerID(id))}
		w.servers[id] = s
		w.all.add(s)
	}
	return s
}

// take lets a reply steer only the path that asked for it.
func (w *walk) take(r reply) {
	if r.err != nil {
		r.from.state = failed
		return
	}
	r.from.state = answered
	for _, id := range r.named {
		r.from.askedBy.add(w.hear(id))
	}
}

func (w *walk) answered() (ids []peer.ID) {
	for _, s := range w.all.servers {
		if s.state == answered {
			ids = append(ids, s.id)
		}
	}
	return ids
}

func (p *path) add(s *server) {
	at, present := slices.BinarySearchFunc(p.servers, s, func(a, b *server) int { return bytes.Compare(a.distance, b.distance) })
	if !present {
		p.servers = slices.Insert(p.servers, at, s)
	}
}

// advance claims the servers that the path should ask now, and tells whether it
// still waits for anything.
func (p *path) advance(now time.Time) (due []*server, open bool) {
	usable := slices.DeleteFunc(slices.Clone(p.servers), func(s *server) bool {
		return s.state == failed || s.state == heard && p.budget == 0 || s.state != heard && s.askedBy != p && !p.shared
	})
	closest := usable[:min(len(usable), p.settle)]
	if !slices.ContainsFunc(closest, func(s *server) bool { return s.state != answered }) {
		return nil, false
	}
	if p.shared {
		usable = closest
	}
	room := p.concurrency
	for _, s := range usable {
		if s.state == waiting && now.Sub(s.askedAt) < patience {
			room--
		}
	}
	for _, s := range usable {
		if s.state == heard && len(due) < room && p.budget > 0 {
			s.state, s.askedBy, s.askedAt = waiting, p, now
			p.budget--
			due = append(due, s)
		}
	}
	return due, true
}
