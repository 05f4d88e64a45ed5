package ipni

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipld/go-ipld-prime"
	"github.com/ipni/go-libipni/dagsync/ipnisync"
	libp2phttp "github.com/libp2p/go-libp2p/p2p/http"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/net/netutil"

	"herald/routers/ipni/internal/chain"
)

// Anyone may ask for the chain. These bound what that costs.
const (
	requestTimeout  = 10 * time.Second
	responseTimeout = 2 * time.Minute
	maxHeaderBytes  = 16 << 10
	maxConnections  = 64
)

// The headers that IPNI's HTTP provider specification asks for.
const (
	dagJSON   = "application/vnd.ipld.dag-json"
	noCaching = "no-cache, no-store, must-revalidate"
	immutable = "public, max-age=29030400, immutable"
)

// server lets indexers fetch the chain.
type server struct {
	chain   *chain.Chain
	tracker *tracker
	// publisher signs the head.
	publisher *ipnisync.Publisher
	wellKnown libp2phttp.WellKnownHandler
	http      http.Server
	// addr is where it listens, unless that is on libp2p.
	addr    multiaddr.Multiaddr
	stopped chan struct{}

	requests atomic.Int64
	// inUse is shared by the requests that use the datastore, and kept by close.
	inUse sync.RWMutex
}

func startServer(cfg settings, c *chain.Chain, t *tracker) (*server, error) {
	// The library's own server has no timeouts, and hides a port that is taken.
	publisher, err := ipnisync.NewPublisher(ipld.LinkSystem{}, cfg.key, ipnisync.WithStartServer(false))
	if err != nil {
		return nil, err
	}
	s := &server{chain: c, tracker: t, publisher: publisher, stopped: make(chan struct{})}
	s.wellKnown.AddProtocolMeta(ipnisync.ProtocolID, libp2phttp.ProtocolMeta{Path: ipnisync.IPNIPath + "/"})

	mux := http.NewServeMux()
	mux.Handle("GET "+libp2phttp.WellKnownProtocols, &s.wellKnown)
	mux.HandleFunc("GET "+ipnisync.IPNIPath+"/head", s.serveHead)
	mux.HandleFunc("GET "+ipnisync.IPNIPath+"/{cid}", s.serveBlock)
	s.http = http.Server{Handler: mux, ReadTimeout: requestTimeout, WriteTimeout: responseTimeout, MaxHeaderBytes: maxHeaderBytes}

	listener, err := s.listen(cfg)
	if err != nil {
		return nil, err
	}
	go func() {
		defer close(s.stopped)
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Errorf("%s no longer serves its chain to indexers: %v", cfg.name, err)
		}
	}()
	return s, nil
}

func (s *server) listen(cfg settings) (net.Listener, error) {
	if cfg.listenAddr == nil {
		// libp2p's resource manager bounds the streams.
		s.http.SetKeepAlivesEnabled(false)
		return listenOnStreams(cfg.host, &s.wellKnown)
	}
	listener, err := manet.Listen(cfg.listenAddr)
	if err != nil {
		return nil, fmt.Errorf("cannot listen on ListenAddr: %w", err)
	}
	s.addr = listener.Multiaddr().Encapsulate(multiaddr.StringCast("/http"))
	return netutil.LimitListener(manet.NetListener(listener), maxConnections), nil
}

func (s *server) serveHead(w http.ResponseWriter, r *http.Request) {
	s.publisher.SetRoot(s.chain.Head())
	w.Header().Set("Content-Type", dagJSON)
	w.Header().Set("Cache-Control", noCaching)
	s.publisher.ServeHTTP(w, r)
}

func (s *server) serveBlock(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", noCaching)
	if !s.inUse.TryRLock() {
		http.Error(w, "the node is stopping", http.StatusServiceUnavailable)
		return
	}
	defer s.inUse.RUnlock()
	asked, err := cid.Decode(r.PathValue("cid"))
	if err != nil {
		http.NotFound(w, r)
		return
	}
	s.requests.Add(1)
	// A client may hang up as soon as it has the block, which ends the context.
	ctx := context.WithoutCancel(r.Context())
	switch block, err := s.chain.Block(ctx, asked); {
	case errors.Is(err, datastore.ErrNotFound):
		http.NotFound(w, r)
	case err != nil:
		// An indexer would take a 404 as final.
		log.Errorf("cannot read block %s of the advertisement chain: %v", asked, err)
		http.Error(w, "the block cannot be read", http.StatusInternalServerError)
	case writeBlock(w, block) == nil && r.Method == http.MethodGet:
		if err := s.tracker.served(ctx, clientOf(r), block); err != nil {
			log.Errorf("cannot store that block %s of the advertisement chain was fetched: %v", asked, err)
		}
	}
}

func writeBlock(w http.ResponseWriter, block chain.Block) error {
	w.Header().Set("Content-Type", dagJSON)
	w.Header().Set("Cache-Control", immutable)
	w.Header().Set("Content-Length", strconv.Itoa(len(block.Data)))
	if _, err := w.Write(block.Data); err != nil {
		return err
	}
	return http.NewResponseController(w).Flush()
}

// clientOf returns an IP address, or over libp2p a peer ID.
func clientOf(r *http.Request) string {
	if host, _, err := net.SplitHostPort(r.RemoteAddr); err == nil {
		return host
	}
	return r.RemoteAddr
}

func (s *server) close() error {
	err := s.http.Close()
	<-s.stopped
	s.inUse.Lock()
	return err
}
