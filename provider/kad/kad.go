// Package kad makes a libp2p Kademlia DHT a destination of the provider.
package kad

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider"
	"herald/provider/kad/internal/sender"
	"herald/provider/kad/internal/table"
)

var log = logging.Logger("herald/provider")

// Config describes a DHT. Start from ConfigFor.
type Config struct {
	Dialer   *Dialer
	Protocol protocol.ID
	// Datastore keeps the peer map across restarts, in a namespace of its own.
	// It may be nil.
	Datastore datastore.Batching

	// Replication is the number of servers that get each key.
	Replication int
	// RecordLifetime is how long servers keep a provider record.
	RecordLifetime time.Duration
	// Interval is the provider's.
	Interval time.Duration
	// ConnsPerWorker bounds the servers that one worker visits at a time.
	ConnsPerWorker int
	// SendTimeout is the longest wait for a receipt.
	SendTimeout time.Duration

	// Seeds returns the DHT's routing table.
	Seeds func() []peer.ID
	// RoutingTable, unless nil, is given the servers that answer and rid of those that
	// are gone, and its farthest buckets are spread over the keyspace. Set it if the
	// DHT's look-ups are a Router's, since kad-dht then hears little of its servers.
	RoutingTable *kbucket.RoutingTable
	// Addrs returns the addresses that records carry.
	Addrs func() []multiaddr.Multiaddr

	// The DHT's filters, applied to the servers that other servers name. Nil,
	// or 0, accepts all.
	AddrFilter         func([]multiaddr.Multiaddr) []multiaddr.Multiaddr
	QueryFilter        func(peer.AddrInfo) bool
	MaxPeersPerIPGroup int
	// PeerAddrFilter takes the place of AddrFilter for the providers and peers that
	// a Router finds, and PeerFilter says which of them it may dial. Both may be nil.
	PeerAddrFilter func([]multiaddr.Multiaddr) []multiaddr.Multiaddr
	PeerFilter     func(peer.AddrInfo) bool

	// StoreLocal stores the node's own record. It is called while the host
	// serves Protocol, for keys to which it is among the closest. It may be nil.
	StoreLocal func(ctx context.Context, key multihash.Multihash) error
}

// ConfigFor returns the Config of a running DHT, but for Dialer, Datastore and
// the filters, which kad-dht does not disclose.
func ConfigFor(d *dht.IpfsDHT, protocol protocol.ID) Config {
	return Config{
		Protocol:       protocol,
		Replication:    d.BucketSize(),
		RecordLifetime: amino.DefaultProvideValidity,
		Interval:       amino.DefaultReprovideInterval,
		ConnsPerWorker: 20,
		SendTimeout:    10 * time.Second,
		Seeds:          d.RoutingTable().ListPeers,
		Addrs:          d.FilteredAddrs,
		StoreLocal: func(ctx context.Context, key multihash.Multihash) error {
			return d.Provide(ctx, cid.NewCidV1(cid.Raw, key), false)
		},
	}
}

// DHT is a provider.Network and a provider.Verifier.
type DHT struct {
	config Config
	sender *sender.Sender
	close  func() error
}

// New loads the peer map. Close the DHT after the provider that uses it.
func New(ctx context.Context, config Config) (*DHT, error) {
	switch {
	case config.Dialer == nil || config.Protocol == "" || config.Seeds == nil || config.Addrs == nil:
		return nil, errors.New("a DHT destination needs a dialer, a protocol, seeds and addresses")
	case config.Replication < 1 || config.ConnsPerWorker < 1 || config.SendTimeout <= 0:
		return nil, errors.New("a DHT destination's replication, connections per worker and send timeout must be positive")
	}
	config.Dialer.poolHost.dhts.Store(config.Protocol, true)
	servers := &hostNetwork{config: config}
	var onGone func(peer.ID)
	if config.RoutingTable != nil {
		servers.table = table.NewKeeper(config.RoutingTable, config.Dialer.host.ID(), config.Replication, config.Dialer.poolHost.Connected)
		onGone = servers.table.Gone
	}
	d := &DHT{config: config, sender: sender.New(sender.Config{
		Network:        servers,
		Self:           config.Dialer.host.ID(),
		Replication:    config.Replication,
		Interval:       config.Interval,
		ConnsPerBatch:  config.ConnsPerWorker,
		SendTimeout:    config.SendTimeout,
		MaxPerGroup:    config.MaxPeersPerIPGroup,
		GroupOf:        packedIPGroup,
		Connected:      config.Dialer.poolHost.Connected,
		OnGone:         onGone,
		Addrs:          servers.addrsName,
		Connections:    config.Dialer.budget.Connections,
		DialsPerSecond: config.Dialer.budget.DialsPerSecond,
	})}
	if err := d.loadMap(ctx); err != nil {
		return nil, fmt.Errorf("reading the peer map of %s: %w", config.Protocol, err)
	}
	ctx, stop := context.WithCancel(context.Background())
	var upkeep sync.WaitGroup
	upkeep.Go(func() { d.keepMap(ctx) })
	upkeep.Go(func() { d.watchDials(ctx) })
	d.close = sync.OnceValue(func() error {
		stop()
		upkeep.Wait()
		return d.saveMap(context.Background())
	})
	return d, nil
}

// dialOutagePeriod is how soon failing dials are logged, and first tried again.
const dialOutagePeriod = time.Minute

func (d *DHT) watchDials(ctx context.Context) {
	for logged := false; signal.Sleep(ctx, dialOutagePeriod); {
		d.sender.CheckDialOutage(ctx)
		err := d.sender.DialOutage()
		if err != nil && !logged && ctx.Err() == nil {
			log.Errorf("%s: %v", d.config.Protocol, err)
		}
		logged = err != nil
	}
}

// Close stores the peer map.
func (d *DHT) Close() error { return d.close() }

// Destinations returns the DHT as a destination, and a hidden one that stores
// the node's own records while it is the only server of a mandatory DHT. Those
// keys stay queued for the first other server.
func (d *DHT) Destinations(name string, mandatory func() bool) []provider.Destination {
	id := string(d.config.Protocol)
	return []provider.Destination{
		{Name: name, ID: id, Target: d, Mandatory: mandatory, Upkeep: d.sender.DialOutage, Addrs: d.config.Addrs},
		{Name: name + " (own records)", ID: id + " self", Target: loneServer{d, mandatory}, Hidden: true},
	}
}

var errNoAddress = errors.New("the node has no address that this DHT accepts")

// Ready implements provider.Target.
func (d *DHT) Ready() error {
	if err := d.sender.Ready(); err != nil {
		return err
	}
	if len(d.config.Addrs()) == 0 {
		return errNoAddress
	}
	return nil
}

// Deliver implements provider.Target.
func (d *DHT) Deliver(ctx context.Context, batch provider.Batch) (provider.Receipt, error) {
	receipt, err := d.sender.Deliver(ctx, batch)
	if receipt.Records > 0 && d.serving() {
		// The receipts stand, so a failure here is no reason to send all again.
		if err := d.storeLocal(ctx, d.sender.OwnShare(batch.Keys)); err != nil && ctx.Err() == nil {
			log.Warnf("storing the node's own records: %v", err)
		}
	}
	return receipt, err
}

// Verify implements provider.Verifier.
func (d *DHT) Verify(ctx context.Context, key multihash.Multihash) (holders, asked int, err error) {
	v, err := d.Inspect(ctx, key)
	return v.Holders, v.Asked, err
}

// Inspect implements provider.Inspector.
func (d *DHT) Inspect(ctx context.Context, key multihash.Multihash) (provider.Verification, error) {
	return d.sender.Verify(ctx, key)
}

// Survey implements provider.Network.
func (d *DHT) Survey() provider.Survey {
	survey := d.sender.Survey()
	survey.RecordLifetime, survey.Bottleneck = d.config.RecordLifetime, d.config.Dialer.bottleneck()
	survey.Limit = d.config.Dialer.pool.Limit()
	return survey
}

func (d *DHT) serving() bool {
	return d.config.StoreLocal != nil && slices.Contains(d.config.Dialer.host.Mux().Protocols(), d.config.Protocol)
}

func (d *DHT) storeLocal(ctx context.Context, keys []provider.Key) error {
	for _, key := range keys {
		if err := errors.Join(ctx.Err(), d.config.StoreLocal(ctx, key.Hash)); err != nil {
			return err
		}
	}
	return nil
}

// loneServer is the node itself, in a network with no other server.
type loneServer struct {
	dht       *DHT
	mandatory func() bool
}

var errNotAlone = errors.New("the node is not the only server")

func (l loneServer) Ready() error {
	if l.mandatory != nil && !l.mandatory() || !l.dht.sender.Alone() || !l.dht.serving() {
		return errNotAlone
	}
	return nil
}

func (l loneServer) Deliver(ctx context.Context, batch provider.Batch) (provider.Receipt, error) {
	if err := l.Ready(); err != nil {
		return provider.Receipt{}, err
	}
	return provider.Receipt{Records: len(batch.Keys), Holders: 1}, l.dht.storeLocal(ctx, batch.Keys)
}
