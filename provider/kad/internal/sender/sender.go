// Package sender takes batches of keys to the closest live servers of a DHT.
// It owns the clock, the lock and the goroutines around a peer map.
package sender

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/signal"
	"herald/provider"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/health"
	"herald/provider/kad/internal/peermap"
)

const (
	// maxFreshness spans the few slots in which a sweep passes a server, so
	// that it is asked for its neighbours about once a cycle.
	maxFreshness = 30 * time.Minute
	// eagerFreshness applies to work that is wanted now, which so finds servers
	// that have only just joined.
	eagerFreshness = 10 * time.Second
	// maxBackoff has a dead server tried again in every default cycle.
	maxBackoff = 6 * time.Hour
	// seedPeriod is how often the routing table is merged into the map.
	seedPeriod = time.Second
	// maxGather bounds the wait of new keys for more, and minGather that for a
	// network whose dials have no limit.
	minGather, maxGather = 5 * time.Second, 20 * time.Second
)

// Config describes a DHT.
type Config struct {
	Network     Network
	Self        peer.ID
	Replication int
	// Interval is the reprovide interval, or 0.
	Interval time.Duration
	// ConnsPerBatch bounds the servers that one batch visits at a time.
	ConnsPerBatch int
	// SendTimeout is the longest wait for a receipt.
	SendTimeout time.Duration
	// MaxPerGroup and GroupOf are as in peermap.Options.
	MaxPerGroup int
	GroupOf     func(addr string) string
	// Connected reports whether a server can be asked without a dial. It may be nil.
	Connected func(peer.ID) bool
	// OnGone, unless nil, is told of a server that has stayed silent while others
	// answered. It must not call the sender.
	OnGone func(peer.ID)
	// Addrs names the set of addresses that records would carry now. It is nil if
	// they never change.
	Addrs func() string
	// Connections and DialsPerSecond are the Network's budget, or 0.
	Connections    int
	DialsPerSecond float64
}

// Sender is a provider.Network.
type Sender struct {
	config Config
	// checking is held while finding out whether the node is cut off.
	checking signal.Mutex
	probed   signal.Broadcast

	mu      sync.Mutex
	servers *peermap.Map
	seeded  time.Time
	pace    pace
	timing  timing
	exodus  exodus
	// sharedProbes keep neighbouring batches from asking the same questions.
	sharedProbes map[keyspace.Prefix]*probe
	swept        sweptServers
	failures     map[string]int64
	health       health.Detector
	// anyOpaque spares most networks the count of such servers.
	anyOpaque bool
	resend    map[int]time.Time
}

// New returns a sender with an empty map.
func New(config Config) *Sender {
	options := peermap.Options{Self: config.Self, Replication: config.Replication, Freshness: maxFreshness, MaxBackoff: maxBackoff}
	options.MaxPerGroup, options.GroupOf = config.MaxPerGroup, config.GroupOf
	if config.Interval > 0 {
		options.Freshness = min(maxFreshness, config.Interval/2)
		options.MaxBackoff = min(maxBackoff, config.Interval/2)
	}
	c := &Sender{
		config: config, checking: signal.NewMutex(), servers: peermap.New(options),
		pace: newPace(config.SendTimeout), sharedProbes: map[keyspace.Prefix]*probe{}, failures: map[string]int64{},
		resend: map[int]time.Time{},
	}
	for _, cause := range causes {
		c.failures[cause.Error()] = 0
	}
	return c
}

// now is wall time, so that the map goes stale while the machine sleeps.
func now() time.Time { return time.Now().Round(0) }

// ErrNoServer means that the routing table is empty.
var ErrNoServer = errors.New("no DHT server is known")

// Ready merges the routing table into the map, and fails if it is empty.
func (c *Sender) Ready() error {
	c.mu.Lock()
	recent := time.Since(c.seeded) < seedPeriod
	c.mu.Unlock()
	if recent {
		return nil
	}
	seeds := c.config.Network.Seeds()
	if len(seeds) == 0 {
		return ErrNoServer
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.seed(seeds)
	return nil
}

func (c *Sender) seed(seeds []Seed) {
	c.seeded = time.Now()
	at := now()
	for _, seed := range seeds {
		contact := peermap.Contact{ID: seed.ID}
		if !c.servers.Knows(seed.ID) {
			contact.Addrs = seed.Addrs()
		}
		c.servers.Add(contact, at)
	}
}

// Put stores values under the sorted, distinct keys, and returns how many
// servers took each.
func (c *Sender) Put(ctx context.Context, keys []keyspace.Key, values map[string][]byte) ([]int, error) {
	return c.newPut(keys, values).run(ctx)
}

// CompletePut is Put for one value that some servers have been given already. It
// costs nothing unless the map may lack servers that are closer than those.
func (c *Sender) CompletePut(ctx context.Context, key string, value []byte, given []peer.ID) error {
	e := c.newPut([]keyspace.Key{keyspace.NewKey([]byte(key))}, map[string][]byte{key: value})
	c.mu.Lock()
	for _, id := range given {
		e.visitOf(c.servers.Find(peermap.Contact{ID: id})).done = peermap.Spans{{From: 0, To: 1}}
	}
	c.mu.Unlock()
	_, err := e.run(ctx)
	return err
}

func (c *Sender) newPut(keys []keyspace.Key, values map[string][]byte) *batchSend {
	e := c.newBatchSend(provider.Batch{Keys: keys, Patience: c.config.SendTimeout}, func(keys []keyspace.Key) Request {
		return Request{Put: keys[0].Hash, Value: values[string(keys[0].Hash)]}
	})
	e.values = true
	return e
}

// Get asks the closest live servers of each of the sorted, distinct keys for its
// value. It calls found concurrently, for each answer that holds one.
func (c *Sender) Get(ctx context.Context, keys []keyspace.Key, found func(key, value []byte)) error {
	e := c.newBatchSend(provider.Batch{Keys: keys, Patience: c.config.SendTimeout}, func(keys []keyspace.Key) Request {
		key := keys[0].Hash
		return Request{Get: key, Found: func(value []byte) { found(key, value) }}
	})
	e.values = true
	_, err := e.run(ctx)
	return err
}

// OwnShare returns the keys to which this node is among the closest servers.
func (c *Sender) OwnShare(keys []keyspace.Key) (own []keyspace.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, span := range c.servers.OwnShare(keys, (*peermap.Server).Healthy) {
		own = append(own, keys[span.From:span.To]...)
	}
	return own
}

// Alone reports whether no other server is known to be alive, from this run or
// an earlier one.
func (c *Sender) Alone() bool {
	if c.Ready() == nil {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// After an outage of its own, a node still knows a whole network.
	return c.servers.Count((*peermap.Server).Healthy, c.config.Replication) < c.config.Replication
}

// Survey implements provider.Network.
func (c *Sender) Survey() provider.Survey {
	c.mu.Lock()
	defer c.mu.Unlock()
	return provider.Survey{
		Replication: c.config.Replication,
		Usable:      c.usable(),
		Gather:      c.gather(),
		Swept:       len(c.swept.servers),
		Reachable:   c.swept.reachable,
		Complete:    len(c.swept.servers) > 0 && c.servers.Count(c.swept.lacks, 1) == 0,
		RegionSize:  c.swept.regionSize,
		Failures:    maps.Clone(c.failures),
		Resend:      c.resend,
	}
}

// usable counts healthy servers as receipts count holders.
func (c *Sender) usable() int {
	relied, k := c.reliedOn(), c.config.Replication
	n := c.servers.Count(func(s *peermap.Server) bool { return s.Healthy() && relied(s) }, k)
	if n == 0 {
		return c.servers.Count((*peermap.Server).Healthy, k)
	}
	return n
}

// gather is twice the time that the dials of one pass over the keyspace take, if
// the next pass would have to repeat them.
func (c *Sender) gather() time.Duration {
	size := c.servers.Size()
	switch {
	case c.config.Connections == 0 || size <= c.config.Connections:
		return 0
	case c.config.DialsPerSecond == 0:
		return minGather
	}
	return time.Duration(min(2*float64(size)/c.config.DialsPerSecond, maxGather.Seconds()) * float64(time.Second))
}

// Tidy forgets what is stale, and returns what changed in the map, by region.
// Call it every minute or so.
func (c *Sender) Tidy() map[int][]peermap.Record {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.servers.Tidy(now())
	maps.DeleteFunc(c.sharedProbes, func(_ keyspace.Prefix, p *probe) bool { return now().Sub(p.began).Abs() > maxFreshness })
	c.swept.expire(c.config.Interval)
	return c.servers.Changes()
}

// Restore adds servers that Tidy returned in an earlier run.
func (c *Sender) Restore(records []peermap.Record) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.servers.Restore(records)
}

// recovered keeps a panic in a visit from ending the node.
func recovered(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("%w: internal error: %v", ErrLocal, cause)
	}
}
