package query_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	dssync "github.com/ipfs/go-datastore/sync"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/provider/kad/internal/query"
	"herald/provider/kad/internal/sender"
)

// node is the real router and sender, on a link to a simulated world.
type node struct {
	*query.Router
	t         *testing.T
	link      *link
	sender    *sender.Sender
	validator *validator
	config    sender.Config
	routing   query.Config
}

func (w *world) join(t *testing.T, self peer.ID, adjust ...func(*node)) *node {
	n := &node{t: t, link: w.newLink(self), validator: &validator{}}
	repo := dssync.MutexWrap(datastore.NewMapDatastore())
	n.config = sender.Config{Network: n.link, Self: self, Replication: replication, ConnsPerBatch: 20, SendTimeout: 10 * time.Second, Connected: n.link.Connected}
	n.routing = query.Config{
		Concurrency: 10, Resiliency: 3, WriteBack: -1, Validator: n.validator, Providers: n.link, Datastore: repo,
		Values: records.NewValueStore(namespace.Wrap(repo, datastore.NewKey("own")), n.validator, 0),
	}
	for _, change := range adjust {
		change(n)
	}
	n.start()
	t.Cleanup(func() { require.NoError(t, n.Close()) })
	return n
}

func (n *node) start() {
	n.sender = sender.New(n.config)
	n.Router = query.New(query.DHT{Name: "/sim", Replication: replication, Sender: n.sender, Peers: n.link}, n.routing)
}

// restart keeps the datastore and what the peer map stores, and loses the connections.
func (n *node) restart() {
	require.NoError(n.t, n.Close())
	stored := n.sender.Tidy()
	n.link.change(func() { clear(n.link.lastUsed) })
	n.start()
	for _, region := range stored {
		n.sender.Restore(region)
	}
}

// sweep maps the world, and lets its connections close.
func (n *node) sweep() *node {
	require.NoError(n.t, n.sender.Crawl(n.t.Context()))
	time.Sleep(2 * connectionIdle)
	return n
}

// resolve returns the last sequence number of the stream, which must only rise, or 0.
func (n *node) resolve(key string, quorum int) (sequence uint64) {
	_ = n.SearchValue(n.t.Context(), key, func(value []byte) {
		require.NoError(n.t, n.validator.Validate(key, value))
		require.Greater(n.t, sequenceOf(value), sequence)
		sequence = sequenceOf(value)
	}, dht.Quorum(quorum))
	return sequence
}

// publish puts the sequence number after the newest that it can find.
func (n *node) publish(key string) (sequence uint64, err error) {
	ctx := query.WithPublication(n.t.Context())
	_ = n.SearchValue(ctx, key, func(value []byte) { sequence = sequenceOf(value) })
	return sequence + 1, n.PutValue(ctx, key, value(sequence+1))
}

func (n *node) providers(key string, count int) (ids []peer.ID) {
	_ = n.FindProviders(n.t.Context(), []byte(key), count, func(info peer.AddrInfo) { ids = append(ids, info.ID) })
	return ids
}

func (n *node) counts() (requests, dials int) {
	n.link.change(func() { requests, dials = n.link.requests, n.link.dials })
	return requests, dials
}

// cost is that of a kind of operation.
type cost struct {
	median, high time.Duration
	requests     float64
}

func (c cost) String() string {
	return fmt.Sprintf("median %v, 90%% in %v, %.1f requests", c.median.Round(time.Millisecond), c.high.Round(time.Millisecond), c.requests)
}

// measure leaves time between the operations, so that each starts with no connection.
func (n *node) measure(keys []string, operation func(key string)) cost {
	before, _ := n.counts()
	var times []time.Duration
	for _, key := range keys {
		began := time.Now()
		operation(key)
		times = append(times, time.Since(began))
		time.Sleep(2 * connectionIdle)
	}
	slices.Sort(times)
	after, _ := n.counts()
	return cost{times[len(times)/2], times[len(times)*9/10], float64(after-before) / float64(len(keys))}
}

func names(prefix string, count int) (keys []string) {
	for i := range count {
		keys = append(keys, fmt.Sprintf("/ipns/%s%d", prefix, i))
	}
	return keys
}
