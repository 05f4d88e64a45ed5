package kad

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"sync"
	"time"

	pool "github.com/libp2p/go-buffer-pool"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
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
	end     func()
	addr    string
	server  peer.ID
	urgent  bool
	// dialed is set if this visit made the connection, and answered after its first reply.
	dialed, answered bool
	// eager is for one visit to a new connection. More streams before it is set up
	// would make a JS server abort it.
	eager bool

	stream   network.Stream
	reader   *bufio.Reader
	lastUsed time.Time
	// introduced names the addresses of this node that the server has been given.
	introduced string
	// retrying is set while a request that was reset goes out for the second time.
	retrying bool
}

// window is a request as it goes on the wire.
type window struct {
	frames []byte
	taken  int
	// refusable is set if a reset would be about this one key, not the server.
	refusable bool
	// triesPing and triesListing are set if the replies show those traits.
	triesPing, triesListing bool
	addrs                   string
	expect                  []wire.Expectation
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
	written := sync.OnceFunc(func() { pool.Put(buffer) })
	defer written()
	w, err := c.compose(buffer[:0], request)
	if err != nil {
		return sender.Reply{}, err
	}
	if err := c.awaitUpload(ctx, len(w.frames), request.OnThrottle); err != nil {
		return sender.Reply{}, err
	}

	began := time.Now()
	replies, err := c.roundTrip(ctx, w, began.Add(request.Timeout), written)
	reply := sender.Reply{Taken: w.taken, Addrs: w.addrs, Took: time.Since(began)}
	if err != nil {
		c.dropStream()
		reply, err = c.diagnose(ctx, request, w, classify(err))
		reply.Took = time.Since(began)
		return reply, err
	}
	if table := c.network.table; table != nil && !c.answered {
		c.answered = true
		table.Answered(c.server, c.dialed)
	}
	if w.addrs != "" {
		c.introduced = w.addrs
	}
	reply.Traits = w.traits(replies)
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

func (c *conn) awaitUpload(ctx context.Context, size int, onThrottle func(waiting bool)) error {
	if onThrottle != nil {
		onThrottle(true)
		defer onThrottle(false)
	}
	return c.network.config.Dialer.upload.wait(ctx, size, c.urgent)
}

// diagnose tells a server that turns down one message from one that has failed.
// For a window of provider records, the session does that.
func (c *conn) diagnose(ctx context.Context, request sender.Request, w window, err error) (sender.Reply, error) {
	turnedDown := errors.Is(err, sender.ErrReset) || w.triesPing && errors.Is(err, sender.ErrReply)
	if !turnedDown || len(request.Announce) > 0 || ctx.Err() != nil {
		return sender.Reply{}, err
	}
	switch {
	case w.triesPing:
		request.Traits = &peermap.Traits{Pings: peermap.No}
		reply, err := c.Exchange(ctx, request)
		if reply.Taken == 0 { // or else the key may have been the cause
			reply.Traits.Pings = peermap.No
		}
		return reply, err
	case w.refusable && !c.retrying: // One reset may be chance, as at the server's stream limit.
		c.retrying = true
		defer func() { c.retrying = false }()
		return c.Exchange(ctx, request)
	case w.refusable:
		reply, err := c.Exchange(ctx, sender.Request{Find: request.Find, Timeout: request.Timeout})
		reply.Taken, reply.Absent = w.taken, true
		return reply, err
	}
	return sender.Reply{}, err
}

func (w window) traits(replies []wire.Reply) (traits peermap.Traits) {
	if w.triesPing {
		traits.Pings = peermap.Yes
	}
	if replies[0].HasProvider {
		traits.Lists = peermap.Yes
	} else if w.triesListing {
		traits.Lists = peermap.No
	}
	return traits
}

func (c *conn) compose(frames []byte, request sender.Request) (w window, err error) {
	config := &c.network.config
	w.frames = frames
	known := request.Traits
	w.triesPing = known != nil && known.Pings == peermap.Unknown && c.network.mayPing(c.server)
	pings := w.triesPing || known != nil && known.Pings == peermap.Yes
	ask := func(kind pb.Message_MessageType, key, value []byte) {
		expect := wire.Expectation{Type: kind, Echoes: len(request.Announce)}
		if request.Check != nil || w.triesListing {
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
		err = c.composeRecords(&w, request.Announce, pings)
		if w.triesListing = !pings && known != nil && known.Lists == peermap.Unknown; w.triesListing {
			ask(pb.Message_GET_PROVIDERS, request.Announce[0].Hash, nil)
		}
	case request.Put != nil:
		w.taken, w.refusable = 1, true
		ask(pb.Message_PUT_VALUE, request.Put, request.Value)
	case request.Get != nil:
		w.taken, w.refusable = 1, true
		ask(pb.Message_GET_VALUE, request.Get, nil)
	case request.Check != nil:
		w.taken, w.refusable = 1, true
		ask(pb.Message_GET_PROVIDERS, request.Check, nil)
	}
	if w.triesPing {
		ask(pb.Message_PING, nil, nil)
	}
	switch {
	case request.Find != nil:
		ask(questions[request.Want], request.Find.Hash, nil)
	case len(w.expect) > 0:
	case !pings:
		ask(pb.Message_FIND_NODE, []byte(c.server), nil)
	default:
		ask(pb.Message_PING, nil, nil)
	}
	return w, err
}

// composeRecords gives a server that keeps addresses per peer all of them once in
// a visit, and then only the shortest.
func (c *conn) composeRecords(w *window, keys []keyspace.Key, perPeer bool) error {
	templates, err := c.network.templates(templateLife)
	if err != nil {
		return err
	}
	w.addrs = templates.name
	limit := c.network.config.Dialer.windowBytes
	for i, key := range keys {
		if i > 0 && len(w.frames) >= limit {
			break
		}
		template := templates.short
		if !perPeer || i == 0 && c.introduced != templates.name {
			template = templates.full
		}
		w.frames, w.taken = template.Append(w.frames, key.Hash), i+1
	}
	return nil
}

// roundTrip calls written when it has no more use for the frames.
func (c *conn) roundTrip(ctx context.Context, w window, deadline time.Time, written func()) ([]wire.Reply, error) {
	if time.Since(c.lastUsed) > streamIdle {
		c.dropStream()
	}
	if c.stream == nil {
		opening, cancel := context.WithDeadline(network.WithNoDial(ctx, "dials are budgeted"), deadline)
		defer cancel()
		dialer := c.network.config.Dialer
		if conns := dialer.host.Network().ConnsToPeer(c.server); len(conns) > 0 && !c.urgent {
			defer dialer.firstStreams.await(opening, conns[0])()
		}
		stream, err := c.openStream(opening)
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
	written()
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

func (c *conn) openStream(ctx context.Context) (network.Stream, error) {
	config := &c.network.config
	if c.eager {
		return newEagerStream(ctx, config.Dialer.host, c.server, config.Protocol)
	}
	return config.Dialer.host.NewStream(ctx, c.server, config.Protocol)
}

// dropStream ends the stream by a reset, which loses nothing after a receipt. Older
// Rust servers miss a plain close, and run out of streams. It can block on a stalled
// connection, so it is not waited for.
func (c *conn) dropStream() {
	if stream := c.stream; stream != nil {
		c.stream = nil
		go func() { _ = stream.Reset() }()
	}
}

func (c *conn) Addr() string { return c.addr }

func (c *conn) Close() {
	c.dropStream()
	if c.end != nil {
		c.end()
		c.end = nil
	}
}
