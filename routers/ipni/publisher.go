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

	"herald/provider"
	"herald/routers/ipni/internal/chain"
)

var log = logging.Logger("herald/ipni")

// storePrefix is followed by the peer ID: a chain belongs to the key that signs it.
var storePrefix = datastore.NewKey("/herald/ipni")

const (
	defaultPollPeriod = time.Second
	// An indexer accepts an announcement before it has tried to reach the node.
	defaultFetchPatience = 10 * time.Minute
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

	pollPeriod, fetchPatience time.Duration
}

// publisher is a provider.Mirror.
type publisher struct {
	settings
	chain    *chain.Chain
	server   *server
	indexers []*indexer

	// syncing is set while Sync moves the head, which it announces when done.
	syncing atomic.Bool
	// unfetched is set while indexers seem unable to reach the node.
	unfetched atomic.Bool
	// failing has for each chore the failure that it keeps meeting, or nil.
	failing []*atomic.Pointer[error]

	stop  context.CancelFunc
	loops sync.WaitGroup
}

func openPublisher(ctx context.Context, cfg settings) (*publisher, error) {
	self := cfg.host.ID()
	p := &publisher{settings: cfg}
	for _, announceURL := range cfg.announceURLs {
		x, err := newIndexer(announceURL, self, cfg.userAgent)
		if err != nil {
			return nil, err
		}
		p.indexers = append(p.indexers, x)
	}

	prefix := storePrefix.ChildString(self.String())
	var err error
	p.chain, err = chain.Open(ctx, chain.Config{
		Datastore:   namespace.Wrap(cfg.datastore, prefix),
		Key:         cfg.key,
		Addrs:       p.contentAddrs,
		ContextSize: cfg.contextSize,
		ChunkSize:   cfg.chunkSize,
		AddOnly:     cfg.addOnly,
	})
	if err != nil {
		return nil, fmt.Errorf("cannot open the advertisement chain under %s: %w", prefix, err)
	}
	if p.server, err = startServer(cfg, p.chain); err != nil {
		return nil, err
	}

	ctx, p.stop = context.WithCancel(context.WithoutCancel(ctx))
	p.repeat(ctx, p.addressKeeper())
	p.repeat(ctx, p.fetchWatcher())
	for _, x := range p.indexers {
		p.repeat(ctx, p.announcer(x))
	}
	return p, nil
}

// Sync succeeds when the view is in the stored chain and every indexer has
// accepted its announcement.
func (p *publisher) Sync(ctx context.Context, view provider.View) error {
	p.syncing.Store(true)
	defer p.syncing.Store(false)
	if err := p.chain.Update(ctx, view); err != nil {
		return fmt.Errorf("cannot extend the advertisement chain: %w", err)
	}
	failures := make([]error, len(p.indexers))
	var told sync.WaitGroup
	for i, x := range p.indexers {
		// A failing indexer is left to its announcer, so that it delays no other.
		if failures[i] = x.lastFailure(); failures[i] == nil {
			tell := chore(func(ctx context.Context) error { return x.tell(ctx, p.announcement) })
			told.Go(func() { failures[i] = tell.guarded(ctx) })
		}
	}
	told.Wait()
	return errors.Join(failures...)
}

// announcement is empty while the chain is.
func (p *publisher) announcement() (announcement, error) {
	head := p.chain.Head()
	if head == cid.Undef {
		return announcement{}, nil
	}
	addrs := p.publisherAddrs()
	if len(addrs) == 0 {
		return announcement{}, errNoPublisherAddress
	}
	return announcement{head, addrs}, nil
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
