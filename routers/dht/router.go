// Package dht is the router type "dht": a Kademlia DHT, public or private, with
// the parameters of go-libp2p-kad-dht and those that only rust-libp2p has.
package dht

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"
	kaddht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/kad"
	"herald/routers"
	"herald/routers/dht/internal/storage"
)

var log = logging.Logger("herald/dht")

var errClosed = errors.New("the router is closed")

// router is a running DHT.
type router struct {
	settings
	name     string
	env      routers.Env
	isMember map[peer.ID]bool
	counters *counters

	// opened is closed once kad is set, for the hooks that kad-dht may call earlier.
	opened    chan struct{}
	kad       *kaddht.IpfsDHT
	messenger *pb.ProtocolMessenger
	// stored is the value records that kad serves. offlineCopy, if set, is where
	// Kubo looks for the node's own names while no daemon runs.
	stored, offlineCopy *records.ValueStore

	// valueStore is the datastore under stored.
	valueStore datastore.Batching

	// mapped is the DHT's peer map. sweep is the same, if the sweeping provider uses it.
	mapped, sweep *kad.DHT
	ownDialer     *kad.Dialer // nil if the node has one
	lookups       *kad.Router
	// stock is set if kad-dht's look-ups are used instead.
	stock   bool
	crawled atomic.Bool

	candidates chan peer.ID // nil without PendingEntryTimeout

	joining  sync.Once
	life     context.Context
	spawning sync.Mutex
	tasks    sync.WaitGroup
	close    func() error
}

func open(name string, s settings, env routers.Env) (*router, error) {
	r := &router{
		settings: s,
		name:     name,
		env:      env,
		isMember: map[peer.ID]bool{},
		counters: newCounters(&s),
		opened:   make(chan struct{}),
	}
	r.defaultDiversity()
	for _, member := range s.members {
		r.isMember[member.ID] = true
	}
	if s.pendingTimeout > 0 {
		r.candidates = make(chan peer.ID, 256)
	}
	space := storage.Namespace(env.Datastore, s.protocol)
	values := storage.Aging{Batching: storage.Values(space), MaxAge: s.maxRecordAge}
	r.valueStore = values
	r.stored = records.NewValueStore(values, env.Validator, s.maxRecordAge)
	// Amino would serve such a copy to the public.
	if !s.isAmino() && env.Plan != nil && !anyRouter(env.Plan, (*settings).isAmino) {
		r.offlineCopy = records.NewValueStore(storage.Values(env.Datastore), env.Validator, 0)
	}

	var err error
	r.kad, err = kaddht.New(guardedHost{env.Host, r}, r.kadOptions(space, values)...)
	close(r.opened)
	if err != nil {
		return nil, fmt.Errorf("starting %s: %w", s.protocol, err)
	}
	if r.messenger, err = pb.NewProtocolMessenger(r.kad.MessageSender()); err != nil {
		return nil, errors.Join(err, r.kad.Close())
	}
	r.start(space)
	return r, nil
}

// defaultDiversity gives a DHT on public addresses Amino's limits. Members are
// chosen by the operator, and need none.
func (r *router) defaultDiversity() {
	perTable, perBucket := 0, 0
	if r.public && !r.env.LoopbackIsPublic && !r.manual {
		perTable, perBucket = amino.DefaultMaxPeersPerIPGroup, amino.DefaultMaxPeersPerIPGroupPerCpl
	}
	if r.maxPerGroup == unset {
		r.maxPerGroup = perTable
	}
	if r.maxPerGroupInBucket == unset {
		r.maxPerGroupInBucket = perBucket
	}
}

func (r *router) kadOptions(space, values datastore.Batching) []kaddht.Option {
	modes := map[string]kaddht.ModeOpt{"auto": kaddht.ModeAuto, "autoserver": kaddht.ModeAutoServer, "client": kaddht.ModeClient, "server": kaddht.ModeServer}
	refreshTimeout := r.refreshTimeout
	if r.queryTimeout > 0 {
		refreshTimeout = min(refreshTimeout, r.queryTimeout)
	}
	options := []kaddht.Option{
		kaddht.Mode(modes[r.mode]),
		kaddht.V1ProtocolOverride(r.protocol),
		kaddht.BootstrapPeers(r.inheritedBootstrap()...),
		kaddht.BucketSize(r.bucketSize),
		kaddht.Concurrency(r.concurrency),
		kaddht.Resiliency(r.resiliency),
		kaddht.RoutingTableRefreshPeriod(r.refreshPeriod),
		kaddht.RoutingTableRefreshQueryTimeout(refreshTimeout),
		kaddht.LookupCheckConcurrency(r.checkConcurrency),

		kaddht.AddressFilter(r.keepAddrs),
		kaddht.QueryFilter(func(_ any, info peer.AddrInfo) bool { return r.mayFollow(info) }),
		kaddht.RoutingTableFilter(func(_ any, id peer.ID) bool { return r.considerConnected(id) }),

		kaddht.Validator(r.env.Validator),
		kaddht.Datastore(space),
		kaddht.ValueDatastore(values),
		kaddht.MaxRecordAge(r.maxRecordAge),
		kaddht.ValueGCInterval(min(amino.DefaultValueGCInterval, r.maxRecordAge)),
		kaddht.ProviderManagerOpts(records.ProvideValidity(r.provideValidity), records.CleanupInterval(min(time.Hour, r.provideValidity))),
	}
	when := func(wanted bool, option kaddht.Option) {
		if wanted {
			options = append(options, option)
		}
	}
	// kad-dht applies Amino's locks by the prefix alone, whatever the protocol is.
	when(!r.isAmino(), kaddht.ProtocolPrefix(r.protocol))
	when(!r.autoRefresh, kaddht.DisableAutoRefresh())
	when(!r.providers, kaddht.DisableProviders())
	when(!r.values, kaddht.DisableValues())
	when(!r.recordRules.empty(), kaddht.OnRequestHook(r.filterInbound))
	when(r.maxPerGroup > 0 || r.maxPerGroupInBucket > 0,
		kaddht.RoutingTablePeerDiversityFilter(kaddht.NewRTPeerDiversityFilter(r.env.Host, orNoLimit(r.maxPerGroupInBucket), orNoLimit(r.maxPerGroup))))
	return options
}

func orNoLimit(limit int) int {
	if limit == 0 {
		return math.MaxInt
	}
	return limit
}

func (r *router) start(space datastore.Batching) {
	var stop context.CancelFunc
	r.life, stop = context.WithCancel(context.Background())
	r.close = sync.OnceValue(func() error {
		r.spawning.Lock()
		stop()
		r.spawning.Unlock()
		r.tasks.Wait()
		err := errors.Join(r.closeMap(), r.kad.Close())
		if r.mayServe() {
			r.env.Host.RemoveStreamHandler(r.protocol)
		}
		return err
	})

	if r.protocol == stockLAN {
		r.spawn(func(ctx context.Context) {
			if err := storage.Inherit(ctx, r.env.Datastore, space); err != nil && ctx.Err() == nil {
				log.Errorf("router %q: copying the records that Kubo stored, to be tried again at the next start: %v", r.name, err)
			}
		})
	}
	if r.pendingTimeout > 0 {
		r.spawn(r.keepPending)
	}
}

// spawn runs a task that Close ends and waits for. It is false after Close.
func (r *router) spawn(task func(context.Context)) bool {
	r.spawning.Lock()
	defer r.spawning.Unlock()
	if r.life.Err() != nil {
		return false
	}
	r.tasks.Go(func() { task(r.life) })
	return true
}

// Close stops the DHT. It may be called again.
func (r *router) Close() error { return r.close() }
