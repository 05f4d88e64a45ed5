package sender

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

// Network is how a Sender reaches servers: libp2p, or a simulation.
type Network interface {
	// Seeds returns the servers in the DHT's routing table.
	Seeds() []Seed
	// Open reaches a server, waiting for the node's limits if need be.
	Open(ctx context.Context, server peermap.Contact, options OpenOptions) (Conn, error)
}

// Seed is a server that the node knows at first hand.
type Seed struct {
	ID        peer.ID
	Connected bool
	// Addrs is called only for a server that is new to the map.
	Addrs func() []string
}

// OpenOptions shape one visit.
type OpenOptions struct {
	Urgent bool
	// A Lookup's visit does not wait to learn what software the server runs. Its
	// connection stays open for later look-ups, until its place is needed.
	Lookup      bool
	Batch       BatchRef
	DialTimeout time.Duration
	// OnDial is called, before Open returns, if and when the wait for a dial begins.
	OnDial func()
	// Crowded, unless nil, is true while the dial waits for a place among the connections.
	Crowded *atomic.Bool
}

// BatchRef tells the Network which batch a visit belongs to, so that it can serve
// the oldest first and hold their connections. The zero value is no batch.
type BatchRef struct {
	// Number counts the node's batches, from 1.
	Number uint64
	Done   <-chan struct{}
}

// Ended reports whether the batch expects to make no more visits.
func (b BatchRef) Ended() bool {
	select {
	case <-b.Done:
		return true
	default:
		return b.Done == nil
	}
}

// Conn is one visit to a server. It can be used again after an error.
type Conn interface {
	Exchange(ctx context.Context, request Request) (Reply, error)
	// Addr returns the binary multiaddr at which the server was dialed, or "".
	Addr() string
	Close()
}

// Request is what is written before one receipt. Of Announce, Put, Get and Check at
// most one is set; with none and no Find, it is a ping.
type Request struct {
	Announce []keyspace.Key
	// Put stores Value under a key.
	Put, Value []byte
	// Get asks for the value under a key. Found is given it, if there is one.
	Get   []byte
	Found func(value []byte)
	// Check asks whether the server lists this node as a provider of a key.
	Check []byte
	// Find asks for the servers closest to a key.
	Find *keyspace.Key
	// Want is what else is sought under that key.
	Want Want
	// Traits are the server's, as far as known. If they are set, the request makes
	// use of them and may try what is unknown.
	Traits  *peermap.Traits
	Timeout time.Duration
	// OnThrottle, unless nil, is told when a wait for the upload limit begins and ends.
	OnThrottle func(waiting bool)
}

// Want is what a look-up seeks.
type Want int

// WantMap seeks only what goes into the peer map.
const (
	WantMap Want = iota
	WantPeers
	WantProviders
	WantValue
)

// Reply is a receipt.
type Reply struct {
	// Taken is how many of the request's keys it covers, from the first on.
	Taken int
	// Absent is set if the server does not hold the key: it refused the value, or
	// Check found no record. A refused provider record shows as ErrReset.
	Absent bool
	// Traits are what the exchange has shown.
	Traits peermap.Traits
	// Addrs names the addresses that the records carried, as Config.Addrs does.
	Addrs string
	// CloserPeers answers Find.
	CloserPeers *peermap.CloserPeers
	// Named is all the closer peers, unfiltered. It, Providers and Value answer Want.
	Named, Providers []peer.AddrInfo
	Value            []byte
	// Took leaves out waits for the node's own limits.
	Took time.Duration
}

// The causes by which Network and Conn class their errors.
var (
	ErrDial    = errors.New("dial")
	ErrTimeout = errors.New("timeout")
	ErrReset   = errors.New("reset")
	ErrReply   = errors.New("reply")
	// ErrLocal is this node's fault, and is not held against the server.
	ErrLocal = errors.New("this node")
	// ErrShortage is a limit of this node, or its closing of the connection. It is
	// not held against the server either, and the session tries again.
	ErrShortage = errors.New("a limit of this node")

	errSlow = errors.New("slow")
)

var causes = []error{ErrDial, ErrTimeout, ErrReset, ErrReply, errSlow}
