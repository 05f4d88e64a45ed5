package dht

import (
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
func (r *router) keepReplicating(ctx context.Context, values datastore.Datastore) {
	for signal.Sleep(ctx, r.replicationInterval) {
		if err := r.replicateAll(ctx, values); err != nil && ctx.Err() == nil {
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
	s := &search{router: r, key: key, best: stored.GetValue(), holders: map[peer.ID]bool{}}
	outdated := false
	s.onBetter = func([]byte) { outdated = true }

	walking, end := r.beginLookup(ctx)
	answered, _ := r.walk(walking, key, func(ctx context.Context, server peer.ID) ([]*peer.AddrInfo, error) {
		found, named, err := r.messenger.GetValue(ctx, server, key)
		s.consider(server, found.GetValue())
		return named, err
	})
	complete := walking.Err() == nil
	end()
	replica := storage.Replica(stored, r.maxRecordAge)
	if outdated || !complete || replica == nil {
		return nil
	}
	self := r.env.Host.ID()
	if slices.Contains(r.env.Host.Mux().Protocols(), r.protocol) && r.mayServe() {
		answered = kbucket.SortClosestPeers(append(answered, self), kbucket.ConvertKey(key))
	}
	lacking := slices.DeleteFunc(answered[:min(len(answered), r.bucketSize)], func(id peer.ID) bool { return id == self || s.holders[id] })
	// A server that refuses is tried again in the next pass.
	_ = r.storeOn(ctx, lacking, r.countedSend(replica, valuesReplicated))
	return nil
}
