package ipni

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipni/go-libipni/maurl"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/internal/backoff"
	"herald/internal/testkit/testindexer"
	"herald/provider"
	"herald/routers/routertest"
)

const patience, poll = 30 * time.Second, 5 * time.Millisecond

var (
	keys = testindexer.Keys

	never = backoff.Policy{First: time.Hour, Max: time.Hour}
	soon  = backoff.Policy{First: 4 * poll, Max: time.Second}
)

func testSettings(t *testing.T, announceURLs ...string) settings {
	env := routertest.NewEnv(t)
	return settings{
		name: "index", host: env.Host, key: env.Key, datastore: env.Datastore, addrs: env.AnnounceAddrs,
		announceURLs: announceURLs, contextSize: 64, chunkSize: 16,
		flushInterval: poll, pollPeriod: poll, fetchPatience: time.Hour, keepAlive: time.Hour, relistAfter: time.Hour,
		retry: never, syncPatience: never, lostContexts: 10, isPublic: isPublicHost,
	}
}

func open(t *testing.T, cfg settings) *publisher {
	p, err := openPublisher(t.Context(), cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, p.close()) })
	return p
}

func viewOf(keys []multihash.Multihash) *testindexer.View {
	view := new(testindexer.View)
	view.Add(keys...)
	return view
}

func await(t *testing.T, x *testindexer.Indexer, holds func(testindexer.Report) bool) testindexer.Report {
	t.Helper()
	var report testindexer.Report
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		report = x.Report()
		assert.True(c, report.Pending == 0 && holds(report), "%+v", report)
	}, patience, poll)
	require.Empty(t, report.Violations)
	require.Zero(t, report.Missing)
	return report
}

func lists(n int) func(testindexer.Report) bool {
	return func(r testindexer.Report) bool { return r.Keys == n }
}

func TestAnnouncesAgainAtStart(t *testing.T) {
	x := testindexer.New(t)
	cfg := testSettings(t, x.URL+"/announce")
	p, err := openPublisher(t.Context(), cfg)
	require.NoError(t, err)
	require.NoError(t, p.Sync(t.Context(), viewOf(keys(0, 100))))
	first := await(t, x, lists(100))
	require.NoError(t, p.close())

	late := testindexer.New(t)
	cfg.announceURLs = append(cfg.announceURLs, late.URL+"/announce")
	open(t, cfg)
	again := await(t, x, func(r testindexer.Report) bool { return r.Announcements > first.Announcements })
	require.Equal(t, again.Head, await(t, late, lists(100)).Head)
	require.Equal(t, first.Ads+1, again.Ads)
	require.Equal(t, first.Entries, again.Entries)
}

func TestARefusingIndexerWithholdsTheReceiptAndIsToldLater(t *testing.T) {
	up, down := testindexer.New(t), testindexer.New(t)
	down.Refuse(true)
	p := open(t, testSettings(t, up.URL+"/announce", down.URL+"/announce"))
	view := viewOf(keys(0, 10))
	require.ErrorContains(t, p.Sync(t.Context(), view), down.URL+" did not accept the announcement: 503")
	await(t, up, lists(10))
	require.EqualValues(t, 1, p.counters()["indexers_failing"])

	down.Refuse(false)
	await(t, down, lists(10))
	require.Eventually(t, func() bool { return p.Sync(t.Context(), view) == nil }, patience, poll)
	require.Zero(t, p.counters()["indexers_failing"])
	require.Equal(t, 1, up.Report().Announcements)
}

func TestSyncStopsWhileAnIndexerIsSilent(t *testing.T) {
	asked := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		close(asked)
		<-r.Context().Done()
	}))
	t.Cleanup(server.Close)
	p, view := open(t, testSettings(t, server.URL+"/announce")), viewOf(keys(0, 1))
	require.NoError(t, p.chain.Update(t.Context(), view))
	<-asked // by the announcer

	ctx, cancel := context.WithTimeout(t.Context(), 10*poll)
	defer cancel()
	require.ErrorIs(t, p.Sync(ctx, view), context.DeadlineExceeded)
	require.Zero(t, p.counters()["announcements_failed"], "it waited for the announcer's timeout")
}

func TestOddReplies(t *testing.T) {
	var requests atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		switch r.URL.Path {
		case "/moved":
			http.Redirect(w, r, "/welcome", http.StatusMovedPermanently)
		case "/long":
			http.Error(w, strings.Repeat("\x1b[2J", 1<<18), http.StatusBadRequest)
		case "/busy":
			w.Header().Set("Retry-After", "600")
			w.WriteHeader(http.StatusTooManyRequests)
		case "/echo":
			_, password, _ := r.BasicAuth()
			http.Error(w, fmt.Sprint(r.URL, r.Header, password), http.StatusInternalServerError)
		case "/garbled":
			conn, _, _ := http.NewResponseController(w).Hijack()
			_, _ = fmt.Fprintf(conn, "%s\r\n\r\n", r.URL)
			_ = conn.Close()
		case "/dropped":
			panic(http.ErrAbortHandler)
		}
	}))
	defer server.Close()

	for path, cause := range map[string]string{
		"/moved": "301", "/long": "400", "/busy": "429", "/dropped": "EOF", "/echo": "/echo?[hidden]", "/garbled": "malformed",
	} {
		cfg := testSettings(t, strings.Replace(server.URL, "//", "//user:secret@", 1)+path+"?token=secret")
		cfg.pollPeriod = time.Hour
		p, view := open(t, cfg), viewOf(keys(0, 1))
		err := p.Sync(t.Context(), view)
		require.ErrorContains(t, err, cause)
		require.NotContains(t, err.Error(), "secret")
		require.NotContains(t, err.Error(), "dXNlcjpzZWNyZXQ", "the Authorization header")
		require.NotContains(t, err.Error(), "\x1b")
		require.Less(t, len(err.Error()), 1000)
		if path == "/busy" {
			require.Greater(t, time.Until(p.indexers[0].retryAt), 5*time.Minute)
			require.ErrorContains(t, p.announce(t.Context(), p.indexers[0]), cause)
		}
	}
	require.EqualValues(t, 6, requests.Load())
}

func TestAddressChangeNeedsNoSyncAndItsRefusalIsReported(t *testing.T) {
	x := testindexer.New(t)
	cfg := testSettings(t, x.URL+"/announce")
	var added atomic.Bool
	// Indexers must be kept from trying to fetch the chain at either.
	extra := []multiaddr.Multiaddr{multiaddr.StringCast("/dnsaddr/localhost"), multiaddr.StringCast("/ip4/127.0.0.1/tcp/0/http")}
	cfg.addrs = func() []multiaddr.Multiaddr {
		if added.Load() {
			return append(cfg.host.Addrs(), extra...)
		}
		return cfg.host.Addrs()
	}
	p := open(t, cfg)
	require.NoError(t, p.Sync(t.Context(), viewOf(keys(0, 100))))
	before := await(t, x, lists(100))

	added.Store(true)
	after := await(t, x, func(r testindexer.Report) bool { return len(r.Addrs) == 3 })
	require.Equal(t, before.Ads+1, after.Ads)
	require.Equal(t, before.Entries, after.Entries)

	// The provider is not started, so it learns of a refusal through no Sync.
	config := provider.DefaultConfig()
	config.Datastore, config.Destinations = routertest.NewEnv(t).Datastore, (&router{publisher: p}).Destinations("index", nil)
	idle, err := provider.New(t.Context(), config)
	require.NoError(t, err)
	defer idle.Close()
	x.Refuse(true)
	added.Store(false)
	require.Eventually(t, func() bool { return strings.Contains(idle.Reports()[0].Upkeep, "503") }, patience, poll)
	x.Refuse(false)
	await(t, x, func(r testindexer.Report) bool { return len(r.Addrs) == 1 })
	require.Eventually(t, func() bool { return idle.Reports()[0].Upkeep == "" }, patience, poll)
}

func TestAHeadThatNobodyFetchesIsNoticed(t *testing.T) {
	var announcements atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { announcements.Add(1) }))
	defer server.Close()
	cfg := testSettings(t, server.URL+"/announce")
	cfg.fetchPatience, cfg.retry, cfg.syncPatience = 4*poll, soon, soon
	cfg.listenAddr = multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")
	p, view := open(t, cfg), viewOf(keys(0, 1))
	require.ErrorContains(t, p.Sync(t.Context(), view), "no indexer has fetched")
	require.Eventually(t, func() bool { return announcements.Load() > 1 && p.counters()["head_unfetched"] == 1 }, patience, poll)
	require.ErrorContains(t, p.upkeepFailure(), "no indexer has fetched")

	x := testindexer.New(t)
	require.Eventually(t, func() bool {
		err := x.Sync(t.Context(), peer.AddrInfo{ID: cfg.host.ID(), Addrs: p.publisherAddrs()})
		return err == nil && p.Sync(t.Context(), view) == nil && p.counters()["head_unfetched"] == 0
	}, patience, poll)
}

func TestHeadersAreAsSpecified(t *testing.T) {
	cfg := testSettings(t)
	cfg.listenAddr = multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")
	p := open(t, cfg)
	require.NoError(t, p.chain.Update(t.Context(), viewOf(keys(0, 1))))
	for path, caching := range map[string]string{
		"head": "no-cache, no-store, must-revalidate", p.chain.Head().String(): "public, max-age=29030400, immutable",
	} {
		code, header := ask(t, p, http.MethodHead, "/ipni/v1/ad/"+path)
		require.Equal(t, http.StatusOK, code)
		require.Equal(t, caching, header.Get("Cache-Control"))
		require.Equal(t, "application/vnd.ipld.dag-json", header.Get("Content-Type"))
	}
	require.EqualValues(t, 2, p.counters()["blocks_unfetched"], "asking for the headers fetches nothing")
}

func status(t *testing.T, p *publisher, method, path string) int {
	code, _ := ask(t, p, method, path)
	return code
}

func ask(t *testing.T, p *publisher, method, path string) (int, http.Header) {
	root, err := maurl.ToURL(p.server.addr)
	require.NoError(t, err)
	request, err := http.NewRequestWithContext(t.Context(), method, root.String()+path, nil)
	require.NoError(t, err)
	reply, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	defer reply.Body.Close()
	_, err = io.Copy(io.Discard, reply.Body)
	require.NoError(t, err)
	return reply.StatusCode, reply.Header
}

func TestServesTheChainOnly(t *testing.T) {
	x := testindexer.New(t)
	cfg := testSettings(t, x.URL+"/announce")
	cfg.listenAddr = multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")
	content := keys(0, 1)[0]
	require.NoError(t, cfg.datastore.Put(t.Context(), datastore.NewKey("/blocks/"+content.B58String()), []byte("0")))
	p := open(t, cfg)
	require.Equal(t, http.StatusNoContent, status(t, p, http.MethodGet, "/ipni/v1/ad/head"))
	require.NoError(t, p.Sync(t.Context(), viewOf(keys(0, 100))))
	await(t, x, lists(100))
	require.Empty(t, cfg.host.Network().Conns(), "the indexer came over HTTP")

	for _, path := range []string{
		cid.NewCidV1(cid.Raw, content).String(), cid.NewCidV1(cid.DagJSON, content).String(),
		"bafkqablimvwgy3y", "state", "..%2Fstate", "",
	} {
		require.Equal(t, http.StatusNotFound, status(t, p, http.MethodGet, "/ipni/v1/ad/"+path), path)
	}
	require.Equal(t, http.StatusMethodNotAllowed, status(t, p, http.MethodPut, "/ipni/v1/ad/head"))

	cfg.listenAddr = p.server.addr[:2]
	_, err := openPublisher(t.Context(), cfg)
	require.ErrorContains(t, err, "cannot listen on ListenAddr")
}

func TestPublicAddrsLeadThroughAProxy(t *testing.T) {
	var behind atomic.Pointer[publisher]
	var proxied atomic.Int64
	proxy := httptest.NewServer(http.StripPrefix("/node", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		proxied.Add(1)
		behind.Load().server.http.Handler.ServeHTTP(w, r)
	})))
	defer proxy.Close()
	x := testindexer.New(t)
	cfg := testSettings(t, x.URL+"/announce")
	cfg.listenAddr = multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")
	public, err := parsePublicAddr(fmt.Sprintf("/ip4/127.0.0.1/tcp/%s/http/http-path/node", strings.TrimPrefix(proxy.URL, "http://127.0.0.1:")))
	require.NoError(t, err)
	cfg.publicAddrs = []multiaddr.Multiaddr{public}
	behind.Store(open(t, cfg))
	require.NoError(t, behind.Load().Sync(t.Context(), viewOf(keys(0, 10))))
	await(t, x, lists(10))
	require.Positive(t, proxied.Load())
}
