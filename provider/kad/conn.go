package kad

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"time"

	pool "github.com/libp2p/go-buffer-pool"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/sender"
	"herald/provider/kad/internal/wire"
)

const (
	// windowBytes is the most that is written before a receipt is awaited.
	windowBytes = 48 << 10
	// shortRecordBytes is about the size of a record with one address.
	shortRecordBytes = 96
	// streamIdle is well within the 10 s after which JS servers drop a stream.
	streamIdle = 5 * time.Second
)

// conn is one visit to a server: a window of messages, then its receipt, on
// one stream. Servers handle a stream's messages in order, so the reply to the
// last confirms all before it.
type conn struct {
	network *hostNetwork
	lease   *lease
	server  peer.ID
	dialect dialect
	urgent  bool

	stream   network.Stream
	reader   *bufio.Reader
	lastUsed time.Time
	// introduced is set once the server has all of the node's addresses.
	introduced bool
}

// window is a request as it goes on the wire.
type window struct {
	frames []byte
	taken  int
	// refusable is set if a reset would be about this one key, not the server.
	refusable bool
	expect    []wire.Expectation
}

func (c *conn) Exchange(ctx context.Context, request sender.Request) (sender.Reply, error) {
	dialer := c.network.config.Dialer
	size := min(dialer.windowBytes, shortRecordBytes*len(request.Announce))
	if size > 0 && !c.urgent {
		confirmed, err := dialer.inFlight.reserve(ctx, size)
		if err != nil {
			return sender.Reply{}, err
		}
		defer confirmed()
	}
	buffer := pool.Get(size + 1024)
	defer pool.Put(buffer)
	w, err := c.compose(buffer[:0], request)
	if err != nil {
		return sender.Reply{}, err
	}
	if err := dialer.upload.wait(ctx, len(w.frames), c.urgent); err != nil {
		return sender.Reply{}, err
	}

	began := time.Now()
	replies, err := c.roundTrip(ctx, w, began.Add(request.Timeout))
	reply := sender.Reply{Taken: w.taken, Took: time.Since(began)}
	if err != nil {
		c.dropStream()
		if err = classify(err); !w.refusable || !errors.Is(err, sender.ErrReset) || ctx.Err() != nil {
			return sender.Reply{}, err
		}
		// Only a server that still answers has refused the key rather than failed.
		reply, err = c.Exchange(ctx, sender.Request{Find: request.Find, Timeout: request.Timeout})
		reply.Taken, reply.Absent, reply.Took = w.taken, true, time.Since(began)
		return reply, err
	}
	c.introduced = c.introduced || len(request.Announce) > 0
	reply.Absent = request.Check != nil && !replies[0].HasProvider || request.Put != nil && !bytes.Equal(replies[0].Value, request.Value)
	if request.Get != nil && len(replies[0].Value) > 0 {
		request.Found(replies[0].Value)
	}
	if request.Find != nil {
		addFindings(&reply, request.Want, replies[len(replies)-1])
		reply.CloserPeers = c.network.config.closerPeers(c.server, request.Find.Position, replies[len(replies)-1].Closer)
	}
	return reply, nil
}

func (c *conn) compose(frames []byte, request sender.Request) (w window, err error) {
	config := &c.network.config
	w.frames = frames
	ask := func(kind pb.Message_MessageType, key, value []byte) {
		expect := wire.Expectation{Type: kind, Echoes: len(request.Announce)}
		if request.Check != nil {
			expect.Provider = []byte(config.Dialer.host.ID())
		} else if kind == pb.Message_GET_PROVIDERS {
			expect.Providers = maxProvidersRead
		}
		if request.Find != nil {
			expect.Peers = max(config.Replication, 20) + 1 // and the target itself
		}
		w.expect = append(w.expect, expect)
		if err == nil {
			w.frames, err = wire.AppendRequest(w.frames, kind, key, value)
		}
	}
	switch {
	case len(request.Announce) > 0:
		err = c.composeRecords(&w, request.Announce)
	case request.Put != nil:
		w.taken, w.refusable = 1, true
		ask(pb.Message_PUT_VALUE, request.Put, request.Value)
	case request.Get != nil:
		w.taken, w.refusable = 1, true
		ask(pb.Message_GET_VALUE, request.Get, nil)
	case request.Check != nil:
		w.taken = 1
		ask(pb.Message_GET_PROVIDERS, request.Check, nil)
	}
	switch {
	case request.Find != nil:
		ask(questions[request.Want], request.Find.Hash, nil)
	case len(w.expect) > 0:
	case c.dialect == unknownDialect:
		ask(pb.Message_FIND_NODE, []byte(c.server), nil)
	default:
		ask(pb.Message_PING, nil, nil)
	}
	return w, err
}

func (c *conn) composeRecords(w *window, keys []keyspace.Key) error {
	full, short, err := c.network.templates()
	if err != nil {
		return err
	}
	limit := c.network.config.Dialer.windowBytes
	for i, key := range keys {
		// JS servers may abort on other hashes, so those go alone.
		odd := c.dialect == jsDialect && !isSHA256(key.Hash)
		if i > 0 && (odd || w.refusable || len(w.frames) >= limit) {
			break
		}
		template := short
		if c.dialect == unknownDialect || i == 0 && !c.introduced {
			template = full
		}
		w.frames, w.taken, w.refusable = template.Append(w.frames, key.Hash), i+1, odd
	}
	return nil
}

func isSHA256(key []byte) bool {
	return len(key) == 2+sha256.Size && key[0] == multihash.SHA2_256 && key[1] == sha256.Size
}

func (c *conn) roundTrip(ctx context.Context, w window, deadline time.Time) ([]wire.Reply, error) {
	if time.Since(c.lastUsed) > streamIdle {
		c.closeStream()
	}
	if c.stream == nil {
		opening, cancel := context.WithDeadline(network.WithNoDial(ctx, "dials are budgeted"), deadline)
		defer cancel()
		stream, err := c.network.config.Dialer.host.NewStream(opening, c.server, c.network.config.Protocol)
		if err != nil {
			return nil, err
		}
		c.stream, c.reader = stream, bufio.NewReaderSize(stream, 512)
	}
	// A context does not bound a stream's reads and writes; a deadline does.
	stream := c.stream
	if err := stream.SetDeadline(deadline); err != nil {
		log.Debugf("this transport has no deadlines: %v", err)
	}
	ctx, cancel := context.WithDeadline(ctx, deadline.Add(time.Second))
	defer cancel()
	defer context.AfterFunc(ctx, func() {
		_ = stream.SetDeadline(time.Now())
		_ = stream.Reset()
	})()

	if _, err := stream.Write(w.frames); err != nil {
		return nil, err
	}
	replies := make([]wire.Reply, len(w.expect))
	for i, expect := range w.expect {
		var err error
		if replies[i], err = wire.Read(c.reader, expect); err != nil {
			return nil, err
		}
	}
	c.lastUsed = time.Now()
	return replies, nil
}

func classify(err error) error {
	cause := sender.ErrReset
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		cause = sender.ErrTimeout
	}
	if errors.Is(err, wire.ErrMalformed) {
		cause = sender.ErrReply
	} else if errors.Is(err, network.ErrResourceLimitExceeded) {
		cause = sender.ErrLocal
	}
	return fmt.Errorf("%w: %w", cause, err)
}

// Ending a stream can block on a stalled connection, so it is not waited for.
func (c *conn) dropStream() {
	if stream := c.stream; stream != nil {
		c.stream = nil
		go func() { _ = stream.Reset() }()
	}
}

func (c *conn) closeStream() {
	if stream := c.stream; stream != nil {
		c.stream = nil
		go func() { _ = stream.Close() }()
	}
}

func (c *conn) Addr() string { return c.lease.addr }

func (c *conn) Close() {
	c.closeStream()
	c.lease.release()
}
