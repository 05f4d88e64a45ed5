// Package testindexer is a network indexer for tests. It takes announcements on
// loopback, fetches chains with go-libipni's own subscriber, and notes all that
// breaks the IPNI specification.
package testindexer

import (
	"context"
	"errors"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipld/go-ipld-prime/linking"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	"github.com/ipld/go-ipld-prime/storage/memstore"
	"github.com/ipni/go-libipni/announce/message"
	"github.com/ipni/go-libipni/dagsync"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2phttp "github.com/libp2p/go-libp2p/p2p/http"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multihash"
)

// Report is what an indexer has seen of its one publisher.
type Report struct {
	// Announcements counts the accepted ones; Pending ones are yet to be followed.
	Announcements, Pending int
	// Publisher is the first address in the last one.
	Publisher string
	// Head is the last advertisement that was ingested, and Addrs are its addresses.
	Head  cid.Cid
	Addrs []string
	// Ads counts advertisements, of which Removals withdrew a context.
	Ads, Removals int
	// Entries counts the keys in all advertisements, and Bytes all blocks.
	Entries, Bytes int
	// Keys are listed now; Duplicates of them under more than one context.
	Keys, Duplicates int
	// Returned counts the times that a key was listed again after a time unlisted.
	Returned int
	// Violations break the specification. LastError may be a passing one.
	Violations []string
	LastError  string
}

// Indexer follows one publisher.
type Indexer struct {
	// URL is its root. Announcements go to /announce.
	URL string
	// Mux may be given further handlers.
	Mux *http.ServeMux

	refusing   atomic.Bool
	server     *http.Server
	host       host.Host
	subscriber *dagsync.Subscriber
	announced  chan peer.AddrInfo
	stop       context.CancelFunc
	running    sync.WaitGroup

	syncMu sync.Mutex
	blocks memstore.Store

	mu       sync.Mutex
	report   Report
	contexts map[string][]multihash.Multihash
	// listings counts the contexts of each key that was ever listed.
	listings map[string]int
}

// New starts an indexer that lasts as long as the test.
func New(t testing.TB) *Indexer {
	t.Helper()
	x, err := Start()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = x.Close() })
	return x
}

// Start starts an indexer on a free port.
func Start() (*Indexer, error) {
	x := &Indexer{
		Mux:       http.NewServeMux(),
		announced: make(chan peer.AddrInfo, 1024),
		contexts:  map[string][]multihash.Multihash{},
		listings:  map[string]int{},
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	if x.host, err = libp2p.New(libp2p.Transport(tcp.NewTCPTransport), libp2p.NoListenAddrs, libp2p.DisableMetrics()); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	if x.subscriber, err = dagsync.NewSubscriber(x.host, x.linkSystem(), dagsync.HttpTimeout(time.Minute)); err != nil {
		return nil, errors.Join(err, listener.Close(), x.host.Close())
	}
	x.URL = "http://" + listener.Addr().String()
	x.Mux.HandleFunc("PUT /announce", x.takeAnnouncement)
	x.server = &http.Server{Handler: x.Mux, ReadHeaderTimeout: time.Minute}

	var ctx context.Context
	ctx, x.stop = context.WithCancel(context.Background())
	x.running.Go(func() { _ = x.server.Serve(listener) })
	x.running.Go(func() { x.follow(ctx) })
	return x, nil
}

func (x *Indexer) linkSystem() linking.LinkSystem {
	blocks := cidlink.DefaultLinkSystem()
	blocks.SetReadStorage(&x.blocks)
	blocks.SetWriteStorage(&x.blocks)
	return blocks
}

// Close stops it.
func (x *Indexer) Close() error {
	x.stop()
	err := x.server.Close()
	x.running.Wait()
	return errors.Join(err, x.subscriber.Close(), x.host.Close())
}

// Refuse has announcements answered with 503, or no longer.
func (x *Indexer) Refuse(refuse bool) { x.refusing.Store(refuse) }

func (x *Indexer) takeAnnouncement(w http.ResponseWriter, r *http.Request) {
	if x.refusing.Load() {
		http.Error(w, "closed for the test", http.StatusServiceUnavailable)
		return
	}
	publisher, err := readAnnouncement(r)
	if err != nil {
		x.update(func(r *Report) { r.Violations = append(r.Violations, "announcement: "+err.Error()) })
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	x.update(func(r *Report) {
		r.Announcements++
		r.Pending++
		r.Publisher = publisher.Addrs[0].String()
	})
	select {
	case x.announced <- publisher:
		w.WriteHeader(http.StatusNoContent)
	case <-r.Context().Done():
	}
}

func readAnnouncement(r *http.Request) (peer.AddrInfo, error) {
	var announcement message.Message
	if err := announcement.UnmarshalCBOR(r.Body); err != nil {
		return peer.AddrInfo{}, err
	}
	addrs, err := announcement.GetAddrs()
	if err != nil {
		return peer.AddrInfo{}, err
	}
	publishers, err := peer.AddrInfosFromP2pAddrs(addrs...)
	if err != nil || len(publishers) != 1 || len(publishers[0].Addrs) == 0 {
		return peer.AddrInfo{}, errors.Join(errors.New("it must name one publisher and its address"), err)
	}
	return publishers[0], nil
}

func (x *Indexer) follow(ctx context.Context) {
	for {
		select {
		case publisher := <-x.announced:
			err := x.Sync(ctx, publisher)
			x.update(func(r *Report) {
				if r.Pending--; err != nil {
					r.LastError = err.Error()
				}
			})
		case <-ctx.Done():
			return
		}
	}
}

func (x *Indexer) update(change func(*Report)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	change(&x.report)
}

// Report returns the present figures.
func (x *Indexer) Report() (report Report) {
	x.update(func(r *Report) { report = *r })
	return report
}

// OverLibp2p returns a way to send HTTP requests to a peer that it is connected to.
func (x *Indexer) OverLibp2p(id peer.ID) (http.RoundTripper, error) {
	return (&libp2phttp.Host{StreamHost: x.host}).NewConstrainedRoundTripper(peer.AddrInfo{ID: id})
}

// Keys returns, sorted, the keys that a look-up would find.
func (x *Indexer) Keys() (keys []multihash.Multihash) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, key := range slices.Sorted(maps.Keys(x.listings)) {
		if x.listings[key] > 0 {
			keys = append(keys, multihash.Multihash(key))
		}
	}
	return keys
}
