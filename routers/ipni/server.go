package ipni

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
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

// server lets indexers fetch the chain.
type server struct {
	chain     *chain.Chain
	publisher *ipnisync.Publisher
	wellKnown libp2phttp.WellKnownHandler
	http      http.Server
	// addr is where it listens, unless that is on libp2p.
	addr    multiaddr.Multiaddr
	stopped chan struct{}

	requests atomic.Int64
	// fetched is the last advertisement that was served while it was the head.
	fetched atomic.Pointer[cid.Cid]
}

func startServer(cfg settings, c *chain.Chain) (*server, error) {
	// The library's own server has no timeouts, and hides a port that is taken.
	publisher, err := ipnisync.NewPublisher(c.Blocks(), cfg.key, ipnisync.WithStartServer(false))
	if err != nil {
		return nil, err
	}
	s := &server{chain: c, publisher: publisher, stopped: make(chan struct{})}
	s.fetched.Store(&cid.Cid{})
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
	w.Header().Set("Cache-Control", "no-cache")
	s.publisher.ServeHTTP(w, r)
}

func (s *server) serveBlock(w http.ResponseWriter, r *http.Request) {
	// The library would also echo any identity CID.
	asked, err := cid.Decode(r.PathValue("cid"))
	if err != nil || !chain.IsBlock(asked) {
		http.NotFound(w, r)
		return
	}
	s.requests.Add(1)
	if asked == s.chain.Head() {
		s.fetched.Store(&asked)
	}
	s.publisher.ServeHTTP(w, r)
}

func (s *server) close() error {
	err := s.http.Close()
	<-s.stopped
	return err
}
