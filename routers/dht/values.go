package dht

import (
	"bytes"
	"context"
	"errors"
	"sync"

	kaddht "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	record "github.com/libp2p/go-libp2p-record"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
)

// maxWriteBacks bounds the look-ups whose write-back is under way. More are skipped.
const maxWriteBacks = 64

// PutValue implements routing.ValueStore. Unlike kad-dht's, it fails if no server
// took the record.
func (r *router) PutValue(ctx context.Context, key string, value []byte, _ ...routing.Option) error {
	if err := r.StoreValue(ctx, key, value); err != nil {
		return err
	}
	put := record.MakePutRecord(key, value)
	return r.storeOnClosest(ctx, key, func(ctx context.Context, server peer.ID) error {
		routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.Value, ID: server})
		return r.sendValue(ctx, server, put)
	})
}

// StoreValue keeps the node's own copies of a record, and sends it to no server.
func (r *router) StoreValue(ctx context.Context, key string, value []byte, _ ...routing.Option) error {
	if !r.values {
		return routing.ErrNotSupported
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	put := record.MakePutRecord(key, value)
	if err := r.stored.Put(ctx, key, put); errors.Is(err, records.ErrOldRecord) {
		return errors.New("can't replace a newer value with an older value")
	} else if err != nil {
		return err
	}
	if r.offlineCopy != nil {
		if err := r.offlineCopy.Put(ctx, key, put); err != nil && !errors.Is(err, records.ErrOldRecord) {
			return err
		}
	}
	return nil
}

// sendValue stands in for kad-dht's ProtocolMessenger.PutValue, which panics on a
// reply with no record.
func (r *router) sendValue(ctx context.Context, server peer.ID, put *recordpb.Record) error {
	request := pb.NewMessage(pb.Message_PUT_VALUE, put.GetKey(), 0)
	request.Record = put
	reply, err := r.kad.MessageSender().SendRequest(ctx, server, request)
	if err == nil && !bytes.Equal(reply.GetRecord().GetValue(), put.GetValue()) {
		return errors.New("the server did not confirm the value")
	}
	return err
}

// GetValue implements routing.ValueStore. After QueryTimeout it returns the best so far.
func (r *router) GetValue(ctx context.Context, key string, options ...routing.Option) ([]byte, error) {
	s, err := r.newSearch(key, options)
	if err != nil {
		return nil, err
	}
	err = s.run(ctx)
	switch {
	case ctx.Err() != nil:
		return s.best, ctx.Err()
	case s.best != nil:
		return s.best, nil
	case err != nil:
		return nil, err
	}
	return nil, routing.ErrNotFound
}

// SearchValue implements routing.ValueStore.
func (r *router) SearchValue(ctx context.Context, key string, options ...routing.Option) (<-chan []byte, error) {
	s, err := r.newSearch(key, options)
	if err != nil {
		return nil, err
	}
	// The channel holds the best value not yet read, so a slow reader holds up no request.
	out := make(chan []byte, 1)
	s.onBetter = func(value []byte) {
		select {
		case <-out:
		default:
		}
		out <- value
	}
	if !r.spawn(func(context.Context) {
		defer close(out)
		reportFailure(ctx, s.run(ctx))
	}) {
		return nil, errClosed
	}
	return out, nil
}

// search is one look-up of a value. It is ours and not kad-dht's, whose
// write-back can be neither limited nor switched off.
type search struct {
	router   *router
	key      string
	offline  bool
	quorum   int
	onBetter func([]byte)

	mu      sync.Mutex
	best    []byte
	holders map[peer.ID]bool // of best
	answers int
}

func (r *router) newSearch(key string, options []routing.Option) (*search, error) {
	if !r.values {
		return nil, routing.ErrNotSupported
	}
	var asked, probe routing.Options
	if err := errors.Join(asked.Apply(options...), probe.Apply(kaddht.Quorum(0))); err != nil {
		return nil, err
	}
	s := &search{router: r, key: key, offline: asked.Offline, onBetter: func([]byte) {}}
	// The key under which kad-dht files a quorum has an internal type.
	for quorumKey := range probe.Other {
		s.quorum, _ = asked.Other[quorumKey].(int)
	}
	return s, nil
}

// run returns why the search ended early, or why it could find nothing.
func (s *search) run(ctx context.Context) error {
	r := s.router
	ctx, end := r.beginLookup(ctx)
	defer end()
	own, err := r.stored.Get(ctx, s.key)
	s.consider(r.env.Host.ID(), own.GetValue())
	if s.offline {
		return err
	}
	walking, quorate := context.WithCancel(ctx)
	defer quorate()
	silence := r.listen()
	answered, _ := r.walk(walking, s.key, func(ctx context.Context, server peer.ID) ([]*peer.AddrInfo, error) {
		found, named, err := r.messenger.GetValue(ctx, server, s.key)
		if s.consider(server, found.GetValue()) {
			quorate()
		}
		return named, err
	})
	s.writeBack(answered, walking.Err() == nil)
	if s.best == nil && ctx.Err() == nil {
		return silence()
	}
	return context.Cause(ctx)
}

// consider takes one answer, and tells whether the quorum is met.
func (s *search) consider(from peer.ID, value []byte) bool {
	validator := s.router.env.Validator
	if value == nil || validator.Validate(s.key, value) != nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answers++
	if s.best == nil || !bytes.Equal(s.best, value) && s.beatsBest(value) {
		s.best, s.holders = value, map[peer.ID]bool{}
		s.onBetter(value)
	}
	s.holders[from] = bytes.Equal(s.best, value)
	return s.quorum > 0 && s.answers > s.quorum
}

func (s *search) beatsBest(value []byte) bool {
	chosen, err := s.router.env.Validator.Select(s.key, [][]byte{s.best, value})
	return err == nil && chosen == 1
}

// writeBack gives the best value to servers that answered without it.
func (s *search) writeBack(answered []peer.ID, complete bool) {
	r := s.router
	limit := r.caching
	if limit == unset {
		// kad-dht's rule: all of the closest, which only a complete look-up knows.
		if !complete {
			return
		}
		limit, answered = r.bucketSize, answered[:min(len(answered), r.bucketSize)]
	}
	var lacking []peer.ID
	for _, server := range answered {
		if !s.holders[server] && len(lacking) < limit {
			lacking = append(lacking, server)
		}
	}
	if s.best == nil || len(lacking) == 0 {
		return
	}
	select {
	case r.writeBacks <- struct{}{}:
	default:
		return
	}
	put := record.MakePutRecord(s.key, bytes.Clone(s.best))
	r.spawn(func(ctx context.Context) {
		defer func() { <-r.writeBacks }()
		_ = r.storeOn(ctx, lacking, r.countedSend(put, valuesCached))
	})
}

func (r *router) countedSend(put *recordpb.Record, counter string) func(context.Context, peer.ID) error {
	return func(ctx context.Context, server peer.ID) error {
		err := r.sendValue(ctx, server, put)
		if err == nil {
			r.counters.add(counter)
		}
		return err
	}
}
