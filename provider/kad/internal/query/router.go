// Package query answers a node's questions to a DHT: who provides a key, where a
// peer is, and what a name's newest record is. It also stores records. Each
// question is one look-up, which starts from the peer map.
package query

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/lookup"
	"herald/provider/kad/internal/sender"
)

var log = logging.Logger("herald/lookup")

// Config says how a DHT is asked.
type Config struct {
	// Concurrency, Resiliency and DisjointPaths are as in S/Kademlia: the requests
	// in flight or the number of paths, and the servers that end a path.
	Concurrency, Resiliency int
	DisjointPaths           bool
	// WriteBack is the number of servers that are given a value which they lacked.
	// If negative, it is all of the closest.
	WriteBack int

	Validator record.Validator
	// Values and Providers are the records that the node itself serves.
	Values    *records.ValueStore
	Providers records.ProviderStore
	// Datastore keeps the newest values seen, and the puts that are not complete.
	// DHTs that share one share what they have seen.
	Datastore datastore.Batching

	// OnLookup, OnRequest and OnWriteBack may be nil. Calls are concurrent.
	OnLookup    func()
	OnRequest   func(server peer.ID, took time.Duration, err error)
	OnWriteBack func()
}

// Peers is the host's knowledge of peers that need not be servers.
type Peers interface {
	Connected(peer.ID) bool
	// Identified reports whether a peer has lately told the host its addresses.
	Identified(peer.ID) bool
	// Note remembers a peer's addresses for a while.
	Note(peer.AddrInfo)
	Addrs(peer.ID) peer.AddrInfo
	Connect(context.Context, peer.ID) error
}

// DHT is the network that a Router asks.
type DHT struct {
	Name        string
	Replication int
	Sender      *sender.Sender
	Peers       Peers
}

// Router looks things up in one DHT. Its methods may be called concurrently.
type Router struct {
	config  Config
	dht     DHT
	seen    seenValues
	pending *pendingPuts

	life  context.Context
	stop  context.CancelFunc
	mu    sync.Mutex
	tasks sync.WaitGroup
}

// New returns a router, which resumes the puts that an earlier one left.
func New(dht DHT, config Config) *Router {
	r := &Router{config: config, dht: dht}
	r.life, r.stop = context.WithCancel(context.Background())
	r.seen = newSeenValues(r.life, namespace.Wrap(config.Datastore, datastore.NewKey("seen")), config.Validator)
	r.pending = newPendingPuts(config.Datastore, dht.Name)
	r.background(r.resumePuts)
	return r
}

// Close ends all look-ups, and waits for their requests.
func (r *Router) Close() error {
	r.mu.Lock()
	r.stop()
	r.mu.Unlock()
	r.tasks.Wait()
	return r.seen.Close()
}

// background runs a task that Close waits for. After Close it runs at once,
// since with its context ended it has only to clean up.
func (r *Router) background(task func()) {
	guarded := func() {
		defer func() {
			if cause := recover(); cause != nil {
				log.Errorf("%s: internal error after a look-up: %v", r.dht.Name, cause)
			}
		}()
		task()
	}
	r.mu.Lock()
	closed := r.life.Err() != nil
	if !closed {
		r.tasks.Go(guarded)
	}
	r.mu.Unlock()
	if closed {
		guarded()
	}
}

// quorum is the share of the closest servers that IPNS asks for: 16 of 20.
func (r *Router) quorum() int { return (4*r.dht.Replication + 4) / 5 }

func (r *Router) shape(key []byte) lookup.Options {
	shape := lookup.Options{
		Target: keyspace.Locate(key), Concurrency: r.config.Concurrency, Resiliency: r.config.Resiliency,
		Width: max(r.dht.Replication, r.config.Resiliency), Settle: max(r.quorum(), r.config.Resiliency),
	}
	if r.config.DisjointPaths {
		shape.Paths = r.config.Concurrency
	}
	return shape
}

// search begins a look-up. The caller closes it in the background.
func (r *Router) search(ctx context.Context, key []byte, want sender.Want, shape lookup.Options) (*sender.Search, error) {
	if len(key) == 0 {
		return nil, errors.New("a look-up needs a key")
	}
	if r.config.OnLookup != nil {
		r.config.OnLookup()
	}
	return r.open(ctx, sender.Request{Find: &keyspace.Key{Position: shape.Target, Hash: key}, Want: want}, shape)
}

// ErrNoServer is kad-dht's error for an empty routing table, which callers test for.
var ErrNoServer = kbucket.ErrLookupFailure

func (r *Router) open(ctx context.Context, request sender.Request, shape lookup.Options) (*sender.Search, error) {
	s, err := r.dht.Sender.NewSearch(r.life, sender.Query{Request: request, Shape: shape, Observe: func(e sender.Event) {
		r.observe(ctx, e, request.Put != nil)
	}})
	if err != nil {
		routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.QueryError, Extra: ErrNoServer.Error()})
		return nil, fmt.Errorf("no server of %s is known: %w", r.dht.Name, ErrNoServer)
	}
	return s, nil
}

// observe publishes the query events that kad-dht's look-ups do.
func (r *Router) observe(ctx context.Context, e sender.Event, put bool) {
	ownFault := errors.Is(e.Err, sender.ErrLocal) || errors.Is(e.Err, sender.ErrShortage)
	if e.Step >= sender.Replied && !put && r.config.OnRequest != nil && !ownFault {
		r.config.OnRequest(e.Server, e.Reply.Took, e.Err)
	}
	if !routing.SubscribesToQueryEvents(ctx) {
		return
	}
	event := &routing.QueryEvent{ID: e.Server}
	switch {
	case e.Step == sender.Dialing:
		event.Type = routing.DialingPeer
	case e.Step == sender.Failed:
		event.Type, event.Extra = routing.QueryError, e.Err.Error()
	case e.Step == sender.Sending && put:
		event.Type = routing.Value
	case e.Step == sender.Sending:
		event.Type = routing.SendingQuery
	case put:
		return
	default:
		event.Type = routing.PeerResponse
		for _, named := range e.Reply.Named {
			event.Responses = append(event.Responses, &named)
		}
	}
	routing.PublishQueryEvent(ctx, event)
}
