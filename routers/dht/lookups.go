package dht

import (
	"context"
	"errors"
	"net/url"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"herald/internal/signal"
	"herald/provider/kad"
	"herald/routers"
)

// crawlPoll is how soon the crawl follows the first server.
const crawlPoll = 250 * time.Millisecond

var lookupsPrefix = datastore.NewKey("/herald/lookups/routers")

// openMap opens the peer map, and the look-ups that start from it.
func (r *router) openMap(ctx context.Context) (err error) {
	// kad-dht has none of these three, so a router that sets one keeps Herald's look-ups.
	r.stock = r.env.Lookups.Stock && !r.disjoint && !r.accelerated && r.caching == unset
	shared := r.env.Sweep
	if shared == nil {
		shared = r.env.Lookups.Shared
	}
	if shared == nil {
		r.ownDialer = kad.NewDialer(r.env.Host, kad.Limits{})
		shared = &routers.Sweep{
			Dialer: r.ownDialer, ConnsPerWorker: config.DefaultProvideDHTMaxProvideConnsPerWorker,
			SendTimeout: config.DefaultProvideDHTSendProviderRecordTimeout,
		}
	}
	if r.mapped, err = shared.OpenDHT(ctx, r.sweepConfig()); err != nil {
		return err
	}
	r.lookups = r.mapped.NewRouter(kad.RouterConfig{
		Concurrency: r.concurrency, Resiliency: r.resiliency, DisjointPaths: r.disjoint, WriteBack: r.caching,
		Validator: r.env.Validator, Values: r.stored, Providers: r.kad.ProviderStore(),
		Datastore: namespace.Wrap(r.env.Datastore, lookupsPrefix.ChildString(url.PathEscape(r.name))),
		OnLookup:  func() { r.countIf(r.disjoint, disjointLookups) },
		OnRequest: r.noteRequest, OnWriteBack: func() { r.counters.add(valuesCached) },
	})
	if r.accelerated || r.env.Lookups.WarmMap {
		r.spawn(r.keepWarm)
	}
	return nil
}

func (r *router) closeMap() (err error) {
	if r.mapped != nil {
		err = errors.Join(r.lookups.Close(), r.mapped.Close())
	}
	if r.ownDialer != nil {
		err = errors.Join(err, r.ownDialer.Close())
	}
	return err
}

// sweepConfig binds the peer map, through which servers are found, to the DHT's filters.
func (r *router) sweepConfig() kad.Config {
	cfg := kad.ConfigFor(r.kad, r.protocol)
	cfg.RecordLifetime = r.onOthers(r.provideValidity)
	cfg.QueryFilter = func(info peer.AddrInfo) bool {
		if r.isMember[info.ID] { // It is in scope by the operator's word.
			return r.mayContact(info)
		}
		return r.mayFollow(info)
	}
	cfg.MaxPeersPerIPGroup = r.maxPerGroup
	cfg.AddrFilter = func(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr {
		return multiaddr.FilterAddrs(r.keepAddrs(addrs), r.queryFilter.MayDial)
	}
	cfg.PeerAddrFilter, cfg.PeerFilter = r.keepAddrs, r.mayContact
	if !r.stock && !r.choosesEntries() {
		cfg.RoutingTable = r.kad.RoutingTable()
	}
	return cfg
}

// choosesEntries tells whether the operator has said who enters the routing table
// or when an entry gives way. Such a table hears only of look-ups.
func (r *router) choosesEntries() bool {
	return len(r.members) > 0 || r.pendingTimeout > 0 || !r.tableFilter.Open() || r.latencyTolerance < defaultLatencyTolerance
}

// ReadsBeforePut tells that a put begins with a look-up of the key's value, which
// a publish can so make earlier at no cost.
func (r *router) ReadsBeforePut() bool { return r.values && !r.stock }

func (r *router) countIf(counted bool, name string) {
	if counted {
		r.counters.add(name)
	}
}

// noteRequest keeps the routing table informed, as kad-dht's look-ups do.
func (r *router) noteRequest(server peer.ID, took time.Duration, err error) {
	r.countIf(r.disjoint, disjointRequests)
	if err != nil {
		r.kad.RoutingTable().RemovePeer(server)
		return
	}
	r.kad.Host().Peerstore().RecordLatency(server, took)
	r.noteAnswer(server)
}

// keepWarm begins with a crawl under AcceleratedDHTClient, whose users expect the
// whole map within minutes.
func (r *router) keepWarm(ctx context.Context) {
	if r.accelerated {
		for r.mapped.Crawl(ctx) != nil && signal.Sleep(ctx, crawlPoll) {
		}
		r.crawled.Store(true)
	}
	r.mapped.KeepWarm(ctx)
}
