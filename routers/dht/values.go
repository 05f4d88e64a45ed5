package dht

import (
	"bytes"
	"context"
	"errors"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	record "github.com/libp2p/go-libp2p-record"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
)

// PutValue implements routing.ValueStore. Unlike kad-dht's, it fails if no server
// took the record.
func (r *router) PutValue(ctx context.Context, key string, value []byte, _ ...routing.Option) error {
	if err := r.StoreValue(ctx, key, value); err != nil {
		return err
	}
	if !r.stock {
		ctx, end := r.beginLookup(ctx)
		defer end()
		err := r.lookups.PutValue(ctx, key, value)
		if err != nil && ctx.Err() != nil {
			return context.Cause(ctx)
		}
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
	if !r.values {
		return nil, routing.ErrNotSupported
	}
	var best []byte
	err := r.search(ctx, key, func(value []byte) { best = value }, options)
	switch {
	case ctx.Err() != nil:
		return best, ctx.Err()
	case best != nil:
		return best, nil
	case err != nil:
		return nil, err
	}
	return nil, routing.ErrNotFound
}

// SearchValue implements routing.ValueStore.
func (r *router) SearchValue(ctx context.Context, key string, options ...routing.Option) (<-chan []byte, error) {
	if !r.values {
		return nil, routing.ErrNotSupported
	}
	// The channel holds the best value not yet read, so a slow reader holds up no request.
	out := make(chan []byte, 1)
	emit := func(value []byte) {
		select {
		case <-out:
		default:
		}
		out <- value
	}
	if !r.spawn(func(context.Context) {
		defer close(out)
		reportFailure(ctx, r.search(ctx, key, emit, options))
	}) {
		return nil, errClosed
	}
	return out, nil
}

// search passes on each better value. It returns why it ended early, or why it
// could find nothing.
func (r *router) search(ctx context.Context, key string, emit func([]byte), options []routing.Option) error {
	var asked routing.Options
	if err := asked.Apply(options...); err != nil {
		return err
	}
	ctx, end := r.beginLookup(ctx)
	defer end()
	found := false
	note := func(value []byte) {
		found = true
		emit(value)
	}
	if !r.stock || asked.Offline {
		err := r.lookups.SearchValue(ctx, key, note, options...)
		return r.failure(ctx, err, found || asked.Offline)
	}
	values, err := r.kad.SearchValue(ctx, key, options...)
	if err != nil {
		return err
	}
	for value := range values {
		note(value)
	}
	return r.failure(ctx, nil, found)
}
