package dht

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"herald/internal/signal"
	"herald/routers/dht/internal/storage"
)

// replicationWorkers is the number of records under way, each with its look-up.
const replicationWorkers = 4

// keepReplicating starts a pass one interval after the last has ended.
func (r *router) keepReplicating(ctx context.Context) {
	for signal.Sleep(ctx, r.replicationInterval) {
		if err := r.replicateAll(ctx, r.valueStore); err != nil && ctx.Err() == nil {
			log.Errorf("router %q: reading the value records to replicate: %v", r.name, err)
		}
	}
}

func (r *router) replicateAll(ctx context.Context, values datastore.Datastore) error {
	// The keys are listed first, so that no datastore iterator stays open for long.
	var keys []string
	for entry, err := range datastore.QueryIter(ctx, values, query.Query{}) {
		if err != nil {
			return err
		}
		var stored recordpb.Record
		if proto.Unmarshal(entry.Value, &stored) == nil {
			keys = append(keys, string(stored.GetKey()))
		}
	}
	start := time.Now()
	var workers errgroup.Group
	workers.SetLimit(replicationWorkers)
	for i, key := range keys {
		// The look-ups are spread over half an interval.
		if !signal.Sleep(ctx, time.Until(start.Add(r.replicationInterval/2/time.Duration(len(keys))*time.Duration(i)))) {
			break
		}
		workers.Go(func() error { return r.replicate(ctx, key) })
	}
	return workers.Wait()
}

// replicate copies a record to those of its closest servers that lack it. The
// others are left alone: a server takes any record that it is sent as renewed.
func (r *router) replicate(ctx context.Context, key string) error {
	stored, err := r.stored.Get(ctx, key)
	if stored == nil || r.env.Validator.Validate(key, stored.GetValue()) != nil {
		return err
	}
	asking, end := r.beginLookup(ctx)
	answered, held, failure := r.lookups.Holders(asking, key)
	end()
	replica := storage.Replica(stored, r.maxRecordAge)
	if failure != nil || replica == nil {
		return nil //nolint:nilerr // A look-up that fails is made again in the next pass.
	}
	for _, value := range held {
		if chosen, _ := r.env.Validator.Select(key, [][]byte{stored.GetValue(), value}); chosen == 1 {
			return nil
		}
	}
	self := r.env.Host.ID()
	if slices.Contains(r.env.Host.Mux().Protocols(), r.protocol) && r.mayServe() {
		answered = kbucket.SortClosestPeers(append(answered, self), kbucket.ConvertKey(key))
	}
	lacking := slices.DeleteFunc(answered[:min(len(answered), r.bucketSize)], func(id peer.ID) bool {
		return id == self || bytes.Equal(held[id], stored.GetValue())
	})
	// A server that refuses is tried again in the next pass.
	_ = r.storeOn(ctx, lacking, func(ctx context.Context, server peer.ID) error {
		err := r.sendValue(ctx, server, replica)
		r.countIf(err == nil, valuesReplicated)
		return err
	})
	return nil
}
