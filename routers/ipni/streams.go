package ipni

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ipni/go-libipni/dagsync/ipnisync"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	libp2phttp "github.com/libp2p/go-libp2p/p2p/http"
	"github.com/libp2p/go-libp2p/p2p/net/gostream"
	"github.com/multiformats/go-multistream"
)

const (
	httpProtocol protocol.ID = libp2phttp.ProtocolIDForMultistreamSelect
	// sharedProtocol names our handler in the host's list, where a second one
	// named httpProtocol would replace it.
	sharedProtocol protocol.ID = "/herald/http/1.1"

	maxWellKnownBytes = 16 << 10
)

// sharedStreams serves HTTP over libp2p beside a neighbour that does the same,
// such as Kubo's gateway. A host gives each stream to the first handler that
// matches, so we go first and pass on the streams that are not ours.
type sharedStreams struct {
	host.Host
	wellKnown *libp2phttp.WellKnownHandler

	own       network.StreamHandler
	neighbour atomic.Pointer[protocol.HandlerFunc]
	// standAside is set for the instant in which the neighbour is looked up.
	standAside atomic.Bool

	changes event.Subscription
	watched chan struct{}
}

// listenOnStreams adds the neighbour's protocols to wellKnown when that is asked for.
func listenOnStreams(h host.Host, wellKnown *libp2phttp.WellKnownHandler) (net.Listener, error) {
	changes, err := h.EventBus().Subscribe(new(event.EvtLocalProtocolsUpdated))
	if err != nil {
		return nil, err
	}
	s := &sharedStreams{Host: h, wellKnown: wellKnown, changes: changes, watched: make(chan struct{})}
	go s.watch()
	listener, err := gostream.Listen(s, sharedProtocol, gostream.IgnoreEOF())
	if err != nil {
		s.RemoveStreamHandler(sharedProtocol)
	}
	return listener, err
}

// SetStreamHandler is called by the listener, once.
func (s *sharedStreams) SetStreamHandler(name protocol.ID, own network.StreamHandler) {
	s.own = own
	s.SetStreamHandlerMatch(name, func(asked protocol.ID) bool {
		return asked == name || asked == httpProtocol && !s.standAside.Load()
	}, s.route)
}

// RemoveStreamHandler is called when the listener closes.
func (s *sharedStreams) RemoveStreamHandler(name protocol.ID) {
	_ = s.changes.Close()
	<-s.watched
	s.Host.RemoveStreamHandler(name)
}

func (s *sharedStreams) watch() {
	defer close(s.watched)
	for e := range s.changes.Out() {
		change, _ := e.(event.EvtLocalProtocolsUpdated)
		ours := slices.Contains(change.Added, sharedProtocol)
		if !ours && !slices.Contains(change.Added, httpProtocol) && !slices.Contains(change.Removed, httpProtocol) {
			continue
		}
		neighbour := s.findNeighbour()
		s.neighbour.Store(neighbour)
		if ours && neighbour != nil {
			s.Mux().AddHandler(httpProtocol, *neighbour) // it was there first; this puts it behind us
		}
	}
}

// findNeighbour negotiates with the host as a peer would, which is the only
// way to get at a registered handler.
func (s *sharedStreams) findNeighbour() *protocol.HandlerFunc {
	if !slices.Contains(s.Mux().Protocols(), httpProtocol) {
		return nil
	}
	var offer []byte
	for _, line := range []protocol.ID{multistream.ProtocolID + "\n", httpProtocol + "\n"} {
		offer = append(binary.AppendUvarint(offer, uint64(len(line))), line...)
	}
	s.standAside.Store(true)
	defer s.standAside.Store(false)
	_, handler, err := s.Mux().Negotiate(struct {
		io.ReadCloser
		io.Writer
	}{io.NopCloser(bytes.NewReader(offer)), io.Discard})
	if err != nil {
		return nil
	}
	return &handler
}

// route goes by the request line. Over libp2p a stream carries one request.
func (s *sharedStreams) route(stream network.Stream) {
	neighbour := s.neighbour.Load()
	if neighbour == nil {
		s.own(stream)
		return
	}
	_ = stream.SetReadDeadline(time.Now().Add(requestTimeout))
	rest := bufio.NewReader(stream)
	line, err := rest.ReadSlice('\n')
	if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
		_ = stream.Reset()
		return
	}
	_ = stream.SetReadDeadline(time.Time{})
	rewound := &rewoundStream{stream, io.MultiReader(bytes.NewReader(slices.Clone(line)), rest)}

	switch path := requestPath(string(line)); {
	case path == libp2phttp.WellKnownProtocols:
		s.learnProtocols(*neighbour, stream)
		s.own(rewound)
	case strings.HasPrefix(path, ipnisync.IPNIPath+"/"):
		s.own(rewound)
	default:
		if err := (*neighbour)(httpProtocol, rewound); err != nil {
			_ = stream.Reset()
		}
	}
}

func requestPath(line string) string {
	_, target, _ := strings.Cut(line, " ")
	target, _, _ = strings.Cut(target, " ")
	path, _, _ := strings.Cut(target, "?")
	return path
}

// learnProtocols asks the neighbour what it serves, on behalf of a stream's peer.
func (s *sharedStreams) learnProtocols(neighbour protocol.HandlerFunc, asker network.Stream) {
	near, far := net.Pipe()
	defer near.Close()
	_ = near.SetDeadline(time.Now().Add(requestTimeout))
	go func() { _ = neighbour(httpProtocol, &pipedStream{asker, far}) }()

	const request = "GET " + libp2phttp.WellKnownProtocols + " HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
	if _, err := io.WriteString(near, request); err != nil {
		return
	}
	reply, err := http.ReadResponse(bufio.NewReader(io.LimitReader(near, maxWellKnownBytes)), nil)
	if err != nil {
		return
	}
	defer reply.Body.Close()
	var protocols libp2phttp.PeerMeta
	if reply.StatusCode != http.StatusOK || json.NewDecoder(reply.Body).Decode(&protocols) != nil {
		return
	}
	delete(protocols, ipnisync.ProtocolID)
	for id, meta := range protocols {
		s.wellKnown.AddProtocolMeta(id, meta)
	}
}

// rewoundStream yields again what was read from it.
type rewoundStream struct {
	network.Stream
	reader io.Reader
}

func (s *rewoundStream) Read(p []byte) (int, error) { return s.reader.Read(p) }

// pipedStream is a pipe that passes for a peer's stream.
type pipedStream struct {
	network.Stream
	pipe net.Conn
}

func (s *pipedStream) Read(p []byte) (int, error)                   { return s.pipe.Read(p) }
func (s *pipedStream) Write(p []byte) (int, error)                  { return s.pipe.Write(p) }
func (s *pipedStream) SetDeadline(t time.Time) error                { return s.pipe.SetDeadline(t) }
func (s *pipedStream) SetReadDeadline(t time.Time) error            { return s.pipe.SetReadDeadline(t) }
func (s *pipedStream) SetWriteDeadline(t time.Time) error           { return s.pipe.SetWriteDeadline(t) }
func (s *pipedStream) Close() error                                 { return s.pipe.Close() }
func (s *pipedStream) CloseRead() error                             { return nil }
func (s *pipedStream) CloseWrite() error                            { return s.Close() }
func (s *pipedStream) Reset() error                                 { return s.Close() }
func (s *pipedStream) ResetWithError(network.StreamErrorCode) error { return s.Close() }
