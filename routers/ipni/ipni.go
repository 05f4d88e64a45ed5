// Package ipni is the router type that announces to network indexers: it keeps
// the node's keys in a signed advertisement chain, serves that chain, and tells
// indexers of each new head.
package ipni

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/provider"
	"herald/routers"
)

// Type returns the router type "ipni".
func Type() routers.Type { return routers.Type{Schema: schemaType, Build: build} }

func build(ctx context.Context, env routers.Env, spec routers.Spec) (routers.Router, error) {
	if !env.Config.Provide.Enabled.WithDefault(config.DefaultProvideEnabled) {
		return idle{}, nil
	}
	if env.Sweep == nil {
		return nil, errors.New("an ipni router needs the sweeping provider")
	}
	cfg := readParams(spec.Router, env.Node)
	cfg.host, cfg.key, cfg.userAgent = env.Host, env.Key, env.UserAgent
	cfg.datastore, cfg.addrs = env.Datastore, env.AnnounceAddrs
	p, err := openPublisher(ctx, cfg)
	if err != nil {
		return nil, err
	}
	return &router{publisher: p, close: sync.OnceValue(p.close)}, nil
}

// idle is the router of a node that does not provide. It serves no chain.
type idle struct{ routinghelpers.Null }

// Provide abstains: a key listed behind the provider's back would be withdrawn
// at the next comparison.
func (idle) Provide(context.Context, cid.Cid, bool) error {
	return fmt.Errorf("an ipni router takes keys only from the provider (ipfs provide once): %w", routing.ErrNotSupported)
}

type router struct {
	idle
	publisher *publisher
	close     func() error
}

func (r *router) Close() error { return r.close() }

// Destinations has a fixed ID, since the chain outlives names and indexers.
func (r *router) Destinations(name string, mandatory func() bool) []provider.Destination {
	return []provider.Destination{{
		Name: name, ID: "ipni", Mirror: r.publisher, SyncInterval: r.publisher.flushInterval, Mandatory: mandatory,
		Upkeep: r.publisher.upkeepFailure, Addrs: r.publisher.addrs,
		LostAt: func() time.Time { return *r.publisher.tracker.lostAt.Load() },
	}}
}

// Relist implements routers.Relister.
func (r *router) Relist(ctx context.Context, lost uint64) error {
	return r.publisher.tracker.relist(ctx, lost, "a command asked for it")
}

func (r *router) Counters() map[string]int64 { return r.publisher.counters() }

func (p *publisher) counters() map[string]int64 {
	var accepted, failed, unfetched int64
	for _, x := range p.indexers {
		accepted += x.acceptances.Load()
		failed += x.refusals.Load()
	}
	if p.unfetched.Load() {
		unfetched = 1
	}
	ads, chunks := p.chain.Unfetched()
	return map[string]int64{
		"announcements_accepted": accepted,
		"announcements_failed":   failed,
		"indexers_failing":       int64(len(p.refusals())),
		"block_requests":         p.server.requests.Load(),
		"blocks_unfetched":       int64(ads + chunks),
		"head_unfetched":         unfetched,
	}
}
