package query

import (
	"bytes"
	"context"
	"errors"
	"sync"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/provider/kad/internal/sender"
)

// read is one search for the newest value of a key.
type read struct {
	router *Router
	key    string
	emit   func([]byte)
	// floor is the newest value that earlier reads have seen.
	floor, best []byte
	// values holds the valid value of each server that gave one.
	values map[peer.ID][]byte
	err    error
}

// newRead begins with the node's own copy.
func (r *Router) newRead(ctx context.Context, key string, emit func([]byte)) *read {
	rd := &read{router: r, key: key, emit: emit, floor: r.seen.get(ctx, key), values: map[peer.ID][]byte{}}
	own, err := r.config.Values.Get(ctx, key)
	if err != nil && ctx.Err() == nil {
		log.Warnf("%s: reading a stored value: %v", r.dht.Name, err)
	}
	rd.consider(own.GetValue())
	return rd
}

// consider reports whether a value is valid, and passes it on if it is the best.
func (rd *read) consider(value []byte) bool {
	if value == nil || !bytes.Equal(value, rd.best) && rd.router.config.Validator.Validate(rd.key, value) != nil {
		return false
	}
	if rd.router.beats(rd.key, rd.floor, value) {
		value = rd.floor
	}
	if rd.router.beats(rd.key, value, rd.best) {
		rd.best = value
		rd.emit(value)
	}
	return true
}

// beats reports whether a value is better than another. Either may be nil.
func (r *Router) beats(key string, value, other []byte) bool {
	if value == nil || other == nil || bytes.Equal(value, other) {
		return value != nil && other == nil
	}
	chosen, err := r.config.Validator.Select(key, [][]byte{other, value})
	return err == nil && chosen == 1
}

func (rd *read) take(from peer.ID, reply sender.Reply) (vote bool) {
	if vote = rd.consider(reply.Value); vote {
		rd.values[from] = reply.Value
	}
	return vote
}

// run asks until quorum servers have given a value, or all of the closest have
// answered. Unless most of them gave one, it then waits for the late and tries the
// dead, who may hold a newer. It does so with no value at all only if patient is
// set. The caller closes the search, unless it is nil.
func (rd *read) run(ctx context.Context, quorum int, patient bool) *sender.Search {
	r := rd.router
	shape := r.shape([]byte(rd.key))
	shape.Quorum, shape.Majority, shape.Burst = quorum, r.dht.Replication/2+1, shape.Width
	shape.Frugal = true
	if quorum > 0 { // A few more are asked, so that the slowest are not needed.
		shape.Burst = min(shape.Width, quorum+quorum/4)
	}
	s, err := r.search(ctx, []byte(rd.key), sender.WantValue, shape)
	if rd.err = err; err != nil {
		return nil
	}
	s.Lookup.Patient = patient
	rd.err = s.Run(ctx, func(from peer.ID, reply sender.Reply) bool {
		vote := rd.take(from, reply)
		s.Lookup.Patient = s.Lookup.Patient || vote
		return vote
	}, nil)
	rd.remember()
	return s
}

// remember raises the floor. A value that only this node holds has not been seen.
func (rd *read) remember() {
	if r := rd.router; len(rd.values) > 0 && r.beats(rd.key, rd.best, rd.floor) {
		r.seen.put(r.life, rd.key, rd.best)
		rd.floor = rd.best
	}
}

// SearchValue calls emit for each value that is better than those before. It
// takes the options dht.Quorum and routing.Offline, and fails if no server
// answered. Afterwards it repairs the servers that lacked the best value.
func (r *Router) SearchValue(ctx context.Context, key string, emit func([]byte), options ...routing.Option) error {
	quorum, offline, err := readOptions(options)
	if err != nil {
		return err
	}
	if p := publicationOf(ctx); p != nil && !offline {
		rd := p.read(ctx, r, key)
		if rd.best != nil {
			emit(rd.best)
		}
		return rd.err
	}
	rd := r.newRead(ctx, key, emit)
	if offline {
		return nil
	}
	s := rd.run(ctx, quorum, true)
	err, rd.emit = rd.err, func([]byte) {}
	if s != nil {
		r.background(func() {
			defer s.Close()
			rd.repair(s)
		})
	}
	return err
}

func readOptions(options []routing.Option) (quorum int, offline bool, err error) {
	var asked, probe routing.Options
	err = errors.Join(asked.Apply(options...), probe.Apply(dht.Quorum(0)))
	// The key under which kad-dht files a quorum has an internal type.
	for quorumKey := range probe.Other {
		quorum, _ = asked.Other[quorumKey].(int)
	}
	return max(quorum, 0), asked.Offline, err
}

// repair gives the best value to the closest servers that answered without it.
func (rd *read) repair(s *sender.Search) {
	r := rd.router
	// Replies that came after the quorum may hold a better value still.
	if rd.best == nil || s.Drain(r.life, rd.take) != nil {
		return
	}
	rd.remember()
	servers, sure := s.Closest()
	limit := r.config.WriteBack
	if limit < 0 {
		limit, servers = sure, servers[:min(sure, len(servers), r.dht.Replication)]
	}
	var sending sync.WaitGroup
	defer sending.Wait()
	for _, server := range servers {
		if limit == 0 || bytes.Equal(rd.values[server], rd.best) {
			continue
		}
		limit--
		sending.Go(func() {
			reply, err := r.dht.Sender.Send(r.life, server, sender.Request{Put: []byte(rd.key), Value: rd.best})
			if err == nil && !reply.Absent && r.config.OnWriteBack != nil {
				r.config.OnWriteBack()
			}
		})
	}
}

// Holders returns the closest live servers to a key, closest first, and the valid
// value of each that has one. It repairs none.
func (r *Router) Holders(ctx context.Context, key string) ([]peer.ID, map[peer.ID][]byte, error) {
	rd := r.newRead(ctx, key, func([]byte) {})
	s := rd.run(ctx, 0, false)
	if s == nil {
		return nil, nil, rd.err
	}
	defer r.background(s.Close)
	servers, _ := s.Closest()
	return servers[:min(len(servers), r.dht.Replication)], rd.values, rd.err
}
