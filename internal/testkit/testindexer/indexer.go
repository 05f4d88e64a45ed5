// Package testindexer is a network indexer for tests. It takes announcements on
// loopback, fetches chains with go-libipni's own subscriber, and notes all that
// breaks the IPNI specification.
//
// It acts as storetheindex does. It ignores a head that it has seen, even if that
// ingest broke off. It skips the entries of a context that a later advertisement
// withdraws, and gives up for good on entries that are not found. PassDay shows
// what becomes of a provider that it does not hear from.
package testindexer

import (
	"context"
	"errors"
	"fmt"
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
	// Missing counts the contexts that are not withdrawn, though their entries were not found.
	Missing int
	// NewChains counts the times that the chain did not continue from Head.
	NewChains int
	// Delisted is set while look-ups leave the provider out.
	Delisted bool
	// Blocked is set while the publisher's announcements are dropped.
	Blocked bool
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

	refusing, breakingOff, filteringIPs atomic.Bool

	server     *http.Server
	host       host.Host
	subscriber *dagsync.Subscriber
	announced  chan announcement
	stop       context.CancelFunc
	running    sync.WaitGroup

	syncMu sync.Mutex
	blocks memstore.Store
	// seen are the heads whose advertisements were fetched.
	seen, processed map[cid.Cid]bool
	missing         map[string]bool
	// provider is the registry's entry, with the one address that is polled.
	provider   peer.AddrInfo
	silentDays int

	mu       sync.Mutex
	report   Report
	contexts map[string]map[string]bool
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
		announced: make(chan announcement, 1024),
		seen:      map[cid.Cid]bool{},
		missing:   map[string]bool{},
		processed: map[cid.Cid]bool{},
		contexts:  map[string]map[string]bool{},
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

// BreakOff has each ingest fail before it fetches entries, or no longer.
func (x *Indexer) BreakOff(breakOff bool) { x.breakingOff.Store(breakOff) }

// FilterIPs has it block a new provider that has no public address, until PassDay.
func (x *Indexer) FilterIPs() { x.filteringIPs.Store(true) }

type announcement struct {
	head      cid.Cid
	publisher peer.AddrInfo
}

func (x *Indexer) takeAnnouncement(w http.ResponseWriter, r *http.Request) {
	if x.refusing.Load() {
		_, password, _ := r.BasicAuth() // error pages tend to repeat the request
		http.Error(w, fmt.Sprint("closed for the test: ", r.URL, " ", password), http.StatusServiceUnavailable)
		return
	}
	a, err := readAnnouncement(r)
	if err != nil {
		x.update(func(r *Report) { r.Violations = append(r.Violations, "announcement: "+err.Error()) })
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	x.update(func(r *Report) {
		r.Announcements++
		r.Pending++
		r.Publisher = a.publisher.Addrs[0].String()
	})
	select {
	case x.announced <- a:
		w.WriteHeader(http.StatusNoContent)
	case <-r.Context().Done():
	}
}

func readAnnouncement(r *http.Request) (announcement, error) {
	var m message.Message
	if err := m.UnmarshalCBOR(r.Body); err != nil {
		return announcement{}, err
	}
	addrs, err := m.GetAddrs()
	if err != nil {
		return announcement{}, err
	}
	publishers, err := peer.AddrInfosFromP2pAddrs(addrs...)
	if err != nil || len(publishers) != 1 || len(publishers[0].Addrs) == 0 {
		return announcement{}, errors.Join(errors.New("it must name one publisher and its address"), err)
	}
	return announcement{m.Cid, publishers[0]}, nil
}

func (x *Indexer) follow(ctx context.Context) {
	for {
		select {
		case a := <-x.announced:
			err := x.syncTo(ctx, a.publisher, a.head)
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
	if report.Delisted {
		report.Keys, report.Duplicates = 0, 0
	}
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
		if x.listings[key] > 0 && !x.report.Delisted {
			keys = append(keys, multihash.Multihash(key))
		}
	}
	return keys
}
