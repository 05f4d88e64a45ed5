package ipni

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	logging "github.com/ipfs/go-log/v2"
	"github.com/ipni/go-libipni/maurl"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"herald/internal/backoff"
	"herald/routers/ipni/internal/chain"
)

var log = logging.Logger("herald/ipni")

// storePrefix is followed by the peer ID: a chain belongs to the key that signs it.
var storePrefix = datastore.NewKey("/herald/ipni")

const (
	defaultPollPeriod = time.Second
	// An indexer accepts an announcement before it has tried to reach the node.
	defaultFetchPatience = 10 * time.Minute
	// maxKeepAlive is how often storetheindex wants to hear from a provider.
	maxKeepAlive = 24 * time.Hour
)

var (
	// defaultRetry is the pause before a new head while the last is unfetched.
	defaultRetry = backoff.Policy{First: 15 * time.Second, Max: time.Hour}
	// defaultSyncPatience is how long a Sync waits while nothing is fetched. It
	// grows, or a slow indexer would never catch up with a busy node.
	defaultSyncPatience = backoff.Policy{First: 10 * time.Second, Max: 10 * time.Minute}
)

var errNoPublisherAddress = errors.New("the node has no address at which indexers could fetch its chain; set PublicAddrs")

// settings are a router's parameters, and what it needs of the node.
type settings struct {
	name      string
	host      host.Host
	key       crypto.PrivKey
	userAgent string
	datastore datastore.Batching
	// addrs returns where the node's content can be fetched.
	addrs func() []multiaddr.Multiaddr

	announceURLs []string
	// listenAddr is a TCP address, or nil to serve over libp2p.
	listenAddr             multiaddr.Multiaddr
	publicAddrs            []multiaddr.Multiaddr
	flushInterval          time.Duration
	contextSize, chunkSize int
	addOnly                bool

	// keepAlive is the longest time between two heads.
	keepAlive, relistAfter time.Duration
	// lostContexts is how many unknown contexts an automatic relisting withdraws.
	lostContexts uint64

	pollPeriod, fetchPatience time.Duration
	retry, syncPatience       backoff.Policy
	// isPublic tells whether a host is on the internet.
	isPublic func(ctx context.Context, host string) bool
}

// publisher is a provider.Mirror.
type publisher struct {
	settings
	chain    *chain.Chain
	tracker  *tracker
	server   *server
	indexers []*indexer

	// headAtStart is never announced: its ingest may have broken off when the
	// node stopped.
	headAtStart cid.Cid
	startedAt   time.Time
	// timeouts counts the Syncs in a row that waited in vain.
	timeouts int

	// syncing is set while Sync moves the head, which it announces when done.
	syncing atomic.Bool
	// unfetched is set while indexers seem unable to reach the node.
	unfetched atomic.Bool
	// failing has for each task the failure that it keeps meeting, or nil.
	failing []*atomic.Pointer[error]

	stop  context.CancelFunc
	loops sync.WaitGroup
}

func openPublisher(ctx context.Context, cfg settings) (*publisher, error) {
	self := cfg.host.ID()
	p := &publisher{settings: cfg, startedAt: time.Now()}
	for _, announceURL := range cfg.announceURLs {
		x, err := newIndexer(announceURL, self, cfg.userAgent)
		if err != nil {
			return nil, err
		}
		p.indexers = append(p.indexers, x)
	}

	prefix := storePrefix.ChildString(self.String())
	store := namespace.Wrap(cfg.datastore, prefix)
	var err error
	p.chain, err = chain.Open(ctx, chain.Config{
		Datastore:   store,
		Key:         cfg.key,
		Addrs:       p.contentAddrs,
		Links:       linksIn(cfg.datastore),
		ContextSize: cfg.contextSize,
		ChunkSize:   cfg.chunkSize,
		AddOnly:     cfg.addOnly,
	})
	if err == nil {
		p.tracker, err = openTracker(ctx, store, p.chain, cfg, p.indexers)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the advertisement chain under %s: %w", prefix, err)
	}
	p.headAtStart = p.chain.Head()
	if p.server, err = startServer(cfg, p.chain, p.tracker); err != nil {
		return nil, err
	}

	ctx, p.stop = context.WithCancel(context.WithoutCancel(ctx))
	p.repeat(ctx, (&renewer{publisher: p, progressAt: p.startedAt}).step)
	for _, x := range p.indexers {
		p.repeat(ctx, p.announcer(x))
	}
	return p, nil
}

func (p *publisher) contentAddrs() []string {
	var addrs []string
	for _, addr := range p.addrs() {
		addrs = append(addrs, addr.String())
	}
	slices.Sort(addrs)
	return slices.Compact(addrs)
}

func (p *publisher) publisherAddrs() []multiaddr.Multiaddr {
	switch {
	case len(p.publicAddrs) > 0:
		return p.publicAddrs
	case p.server.addr != nil:
		return []multiaddr.Multiaddr{p.server.addr}
	}
	addrs := multiaddr.FilterAddrs(p.addrs(), func(addr multiaddr.Multiaddr) bool {
		// An indexer would prefer the node's HTTP gateway, which has no chain.
		return usableByIndexers(addr) && !isHTTP(addr)
	})
	slices.SortFunc(addrs, multiaddr.Multiaddr.Compare)
	return addrs
}

// usableByIndexers is false for such as /dnsaddr, of which one makes go-libipni
// give up on all addresses of an announcement.
func usableByIndexers(addr multiaddr.Multiaddr) bool {
	_, err := maurl.ToURL(addr)
	return err == nil
}

func anyPublic(addrs []string) bool {
	return slices.ContainsFunc(addrs, func(text string) bool {
		addr, err := multiaddr.NewMultiaddr(text)
		return err == nil && manet.IsPublicAddr(addr)
	})
}

func isHTTP(addr multiaddr.Multiaddr) bool {
	return slices.ContainsFunc(addr, func(c multiaddr.Component) bool {
		return c.Code() == multiaddr.P_HTTP || c.Code() == multiaddr.P_HTTPS
	})
}

// close must follow the last Sync.
func (p *publisher) close() error {
	p.stop()
	p.loops.Wait()
	for _, x := range p.indexers {
		x.transport.CloseIdleConnections()
	}
	return p.server.close()
}
