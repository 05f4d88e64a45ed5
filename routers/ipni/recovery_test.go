package ipni

import (
	"context"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testindexer"
	"herald/provider"
	"herald/routers/ipni/internal/chain"
)

// deadAddr is a port that nothing can listen on.
var deadAddr = multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")

// syncUntilConfirmed calls Sync as the provider does.
func syncUntilConfirmed(t *testing.T, p *publisher, view provider.View) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for err := p.Sync(ctx, view); err != nil; err = p.Sync(ctx, view) {
		require.NoError(t, ctx.Err(), err)
		time.Sleep(poll)
	}
}

// run opens a publisher, has the view confirmed, and closes it.
func run(t *testing.T, cfg settings, view provider.View) {
	t.Helper()
	p, err := openPublisher(t.Context(), cfg)
	require.NoError(t, err)
	syncUntilConfirmed(t, p, view)
	require.NoError(t, p.close())
}

// awaitRelisting syncs whenever the receipts have become void, until the indexer
// lists exactly the view.
func awaitRelisting(t *testing.T, p *publisher, x *testindexer.Indexer, view *testindexer.View) {
	t.Helper()
	require.Eventually(t, func() bool { return p.tracker.progress().relist != nil }, patience, poll)
	require.False(t, p.tracker.lostAt.Load().Before(p.startedAt))
	syncUntilConfirmed(t, p, view)
	await(t, x, func(r testindexer.Report) bool { return r.Head == p.chain.Head() })
	require.Equal(t, view.Keys(), x.Keys())
}

func passDays(t *testing.T, x *testindexer.Indexer, days int) {
	for range days {
		x.PassDay(t.Context())
	}
}

func TestAdvertisementsWithoutTheirEntriesAreNoReceipt(t *testing.T) {
	for name, restart := range map[string]bool{"the node goes on": false, "the node restarts": true} {
		t.Run(name, func(t *testing.T) {
			x, view := testindexer.New(t), viewOf(keys(0, 100))
			x.BreakOff(true)
			cfg := testSettings(t, x.URL+"/announce")
			if cfg.syncPatience = soon; !restart {
				cfg.retry = soon
			}
			p, err := openPublisher(t.Context(), cfg)
			require.NoError(t, err)
			require.Error(t, p.Sync(t.Context(), view))
			await(t, x, func(r testindexer.Report) bool { return r.LastError != "" })
			require.Error(t, p.Sync(t.Context(), view))

			x.BreakOff(false)
			if restart {
				require.ErrorContains(t, p.errUnfetched(), "not yet 7 blocks of their entries")
				require.NoError(t, p.close())
				run(t, cfg, view)
			} else {
				syncUntilConfirmed(t, p, view)
				require.NoError(t, p.close())
			}
			await(t, x, lists(100))
		})
	}
}

func TestAFetchThatACrashLeftUnrecordedIsNotAwaitedForEver(t *testing.T) {
	x, view := testindexer.New(t), viewOf(keys(0, 100))
	cfg := testSettings(t, x.URL+"/announce")
	p, err := openPublisher(t.Context(), cfg)
	require.NoError(t, err)
	syncUntilConfirmed(t, p, view)
	await(t, x, lists(100))
	require.NoError(t, p.close())
	mark := storePrefix.ChildString(cfg.host.ID().String() + "/u/" + base64.RawURLEncoding.EncodeToString(p.chain.Head().Hash()))
	require.NoError(t, cfg.datastore.Put(t.Context(), mark, []byte(chain.Advertisement)))

	cfg.retry = soon
	run(t, cfg, view)
	await(t, x, func(r testindexer.Report) bool { return r.Keys == 100 && r.Entries > 100 })
}

func TestAFetchDoesNotCountForAnIndexerThatHasRefusedSince(t *testing.T) {
	var refusing atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if refusing.Swap(true) {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	defer server.Close()
	cfg := testSettings(t, server.URL+"/announce")
	cfg.flushInterval = time.Hour
	p, synced := open(t, cfg), make(chan error, 1)
	go func() { synced <- p.Sync(t.Context(), viewOf(keys(0, 10))) }()
	require.Eventually(t, func() bool { return refusing.Load() && !p.syncing.Load() }, patience, poll)

	require.NoError(t, p.chain.Renew(t.Context(), p.chain.Head()))
	require.Eventually(t, func() bool { return len(p.refusals()) == 1 }, patience, poll)
	require.NoError(t, testindexer.New(t).Sync(t.Context(), *host.InfoFromHost(cfg.host)))
	require.ErrorContains(t, <-synced, "503")
}

func TestKeylessAdvertisementsKeepTheNodeListed(t *testing.T) {
	x := testindexer.New(t)
	cfg := testSettings(t, x.URL+"/announce")
	cfg.keepAlive, cfg.publicAddrs = 4*poll, append([]multiaddr.Multiaddr{deadAddr}, cfg.host.Addrs()...)
	syncUntilConfirmed(t, open(t, cfg), viewOf(keys(0, 100)))
	for range testindexer.ForgetDays {
		ads := x.Report().Ads
		x.PassDay(t.Context())
		require.Eventually(t, func() bool { return x.Report().Ads > ads }, patience, poll)
		require.Len(t, x.Keys(), 100)
	}
	require.Equal(t, 100, x.Report().Entries)
}

func TestAForgottenNodeIsListedAgain(t *testing.T) {
	x, view := testindexer.New(t), viewOf(keys(0, 100))
	cfg := testSettings(t, x.URL+"/announce")
	cfg.listenAddr = deadAddr // any free port
	run(t, cfg, view)
	passDays(t, x, testindexer.ForgetDays)
	require.Empty(t, x.Keys())

	t.Run("when the indexer reads the chain again", func(t *testing.T) {
		cfg := cfg
		cfg.retry = soon
		awaitRelisting(t, open(t, cfg), x, view)
	})
	passDays(t, x, testindexer.ForgetDays)
	require.Empty(t, x.Keys())

	t.Run("when the chain is older than the notes on its followers", func(t *testing.T) {
		cfg := cfg
		cfg.retry = soon
		require.NoError(t, closedTracker(t, cfg).ds.Delete(t.Context(), contactsKey))
		awaitRelisting(t, open(t, cfg), x, view)
	})
	passDays(t, x, testindexer.ForgetDays)
	require.Empty(t, x.Keys())

	t.Run("when the node stops just after that reading", func(t *testing.T) {
		cfg := cfg
		cfg.retry.First = time.Hour
		p, err := openPublisher(t.Context(), cfg)
		require.NoError(t, err)
		require.Eventually(t, func() bool { return !p.tracker.progress().rereadAt.IsZero() }, patience, poll)
		require.NoError(t, p.close())
		cfg.retry = soon
		awaitRelisting(t, open(t, cfg), x, view)
	})
	passDays(t, x, testindexer.ForgetDays)
	require.Empty(t, x.Keys())

	t.Run("after RelistAfter", func(t *testing.T) {
		rewriteContacts(t, cfg, func(c *contacts) { c.FetchedAt = c.FetchedAt.Add(-2 * cfg.relistAfter); c.LostAt = time.Time{} })
		awaitRelisting(t, open(t, cfg), x, view)
	})
	passDays(t, x, testindexer.ForgetDays)

	t.Run("when one indexer has been away", func(t *testing.T) {
		rewriteContacts(t, cfg, func(c *contacts) { c.Accepted[x.URL] = time.Now().Add(-2 * cfg.relistAfter) })
		awaitRelisting(t, open(t, cfg), x, view)
	})
}

func closedTracker(t *testing.T, cfg settings) *tracker {
	cfg.pollPeriod = time.Hour
	p, err := openPublisher(t.Context(), cfg)
	require.NoError(t, err)
	require.NoError(t, p.close())
	return p.tracker
}

func rewriteContacts(t *testing.T, cfg settings, change func(*contacts)) {
	stored := closedTracker(t, cfg)
	change(&stored.contacts)
	require.NoError(t, stored.saveLocked(t.Context()))
}

func TestARestoredBackupIsMendedUnasked(t *testing.T) {
	x, view := testindexer.New(t), viewOf(keys(0, 100))
	cfg := testSettings(t, x.URL+"/announce")
	run(t, cfg, view)
	backup := dssync.MutexWrap(datastore.NewMapDatastore())
	results, err := cfg.datastore.Query(t.Context(), query.Query{})
	require.NoError(t, err)
	for result := range results.Next() {
		require.NoError(t, backup.Put(t.Context(), datastore.RawKey(result.Key), result.Value))
	}
	run(t, cfg, viewOf(keys(90, 200)))
	await(t, x, lists(110))

	cfg.datastore, cfg.retry = backup, soon
	awaitRelisting(t, open(t, cfg), x, view)
}

func TestReceiptsDoNotPassToAnotherIndexer(t *testing.T) {
	first, second, view := testindexer.New(t), testindexer.New(t), viewOf(keys(0, 100))
	cfg := testSettings(t, first.URL+"/announce")
	run(t, cfg, view)

	second.BreakOff(true)
	cfg.announceURLs, cfg.syncPatience = []string{second.URL + "/announce"}, soon
	p, err := openPublisher(t.Context(), cfg)
	require.NoError(t, err)
	require.False(t, p.tracker.lostAt.Load().IsZero())
	require.Error(t, p.Sync(t.Context(), view))
	await(t, second, func(r testindexer.Report) bool { return r.LastError != "" })
	require.Error(t, p.Sync(t.Context(), view))
	require.NoError(t, p.close())

	// The first has the entries, and does not ask for them again by itself.
	cfg.announceURLs, cfg.retry = []string{first.URL + "/announce"}, soon
	syncUntilConfirmed(t, open(t, cfg), view)
	await(t, first, func(r testindexer.Report) bool { return r.Entries > 100 && r.Keys == 100 && r.Duplicates == 0 })
}

func TestAFilteringIndexerListsTheNodeOnceItHasAPublicAddress(t *testing.T) {
	for name, known := range map[string]bool{"and never blocks it if it is known to be public": true, "after its block": false} {
		t.Run(name, func(t *testing.T) {
			x, view := testindexer.New(t), viewOf(keys(0, 100))
			x.FilterIPs()
			cfg := testSettings(t, x.URL+"/announce")
			cfg.retry, cfg.syncPatience, cfg.publicAddrs = soon, soon, cfg.host.Addrs()
			cfg.isPublic = func(context.Context, string) bool { return known }
			var public atomic.Bool
			cfg.addrs = func() []multiaddr.Multiaddr {
				if public.Load() { // it is only advertised; the chain is fetched at publicAddrs
					return []multiaddr.Multiaddr{multiaddr.StringCast("/dns4/node.example/tcp/4001")}
				}
				return cfg.host.Addrs()
			}
			p := open(t, cfg)
			require.ErrorContains(t, p.Sync(t.Context(), view), "public address")
			if known {
				require.Zero(t, x.Report().Announcements)
			} else {
				await(t, x, func(r testindexer.Report) bool { return r.Blocked })
			}
			public.Store(true)
			require.Eventually(t, func() bool { return !p.chain.Outdated() }, patience, poll)
			require.Eventually(t, func() bool { x.PassDay(t.Context()); return p.Sync(t.Context(), view) == nil }, patience, poll)
			await(t, x, lists(100))
		})
	}
}

func TestTheChainRestartsOnlyWhenEveryFollowerHasItsRemovals(t *testing.T) {
	x, lagging := testindexer.New(t), testindexer.New(t)
	cfg := testSettings(t, x.URL+"/announce")
	cfg.contextSize = 2
	p, view := open(t, cfg), viewOf(keys(0, 100))
	syncUntilConfirmed(t, p, view)
	require.NoError(t, lagging.Sync(t.Context(), *host.InfoFromHost(cfg.host)))

	view.Remove(keys(10, 100)...)
	syncUntilConfirmed(t, p, view)
	require.True(t, p.chain.Overgrown())
	head := p.chain.Head()
	require.Never(t, func() bool { return p.chain.Head() != head }, 20*poll, poll)

	require.NoError(t, lagging.Sync(t.Context(), *host.InfoFromHost(cfg.host)))
	require.Eventually(t, func() bool { return p.chain.Head() != head }, patience, poll)
	require.NoError(t, lagging.Sync(t.Context(), *host.InfoFromHost(cfg.host)))
	await(t, x, func(r testindexer.Report) bool { return r.NewChains == 1 })
	require.NoError(t, lagging.Sync(t.Context(), *host.InfoFromHost(cfg.host)))
	require.Equal(t, view.Keys(), x.Keys())
	require.Equal(t, view.Keys(), lagging.Keys())
}
