//go:build unix

package ipni

import (
	"context"
	"flag"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"runtime/metrics"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ipfs/go-datastore/query"
	pebbleds "github.com/ipfs/go-ds-pebble"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testindexer"
	"herald/provider"
	"herald/routers"
	"herald/routers/routertest"
)

var (
	benchKeys  = flag.Int("keys", 1_000_000, "keys in BenchmarkChain")
	benchUnpin = flag.Int("unpin", 1000, "keys that BenchmarkChain unpins")
)

// BenchmarkChain publishes a node's keys from the real provider, has them
// checked, and then unpins some that were added together. Time, CPU and heap
// are those of the process while the router publishes, without the wait for a fetch.
func BenchmarkChain(b *testing.B) {
	for b.Loop() {
		benchmarkChain(b, *benchKeys, *benchUnpin)
	}
	b.ReportMetric(0, "ns/op")
}

func benchmarkChain(b *testing.B, total, unpinned int) {
	require.GreaterOrEqual(b, total, 2*unpinned)
	sink := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer sink.Close()
	env, chainDir := routertest.NewEnv(b), b.TempDir()
	chainStore, providerStore := openPebble(b, chainDir), openPebble(b, b.TempDir())
	defer providerStore.Close()

	env.Datastore = chainStore
	r := buildRouter(b, env, fmt.Sprintf(`"AnnounceURLs": ["%s/announce"], "FlushInterval": "1s"`, sink.URL), "")
	measured := &measuredRouter{router: r.(*router), syncs: make(chan syncCost, 1024)}
	var thinned atomic.Bool
	env.Datastore = providerStore
	p := startProvider(b, env, measured, true, func(_ context.Context, visit func(multihash.Multihash) error) error {
		for i := range total {
			if thinned.Load() && i >= total/2 && i < total/2+unpinned {
				continue
			}
			if err := visit(keys(i, i+1)[0]); err != nil {
				return err
			}
		}
		return nil
	})

	x := testindexer.New(b)
	publishUntil := func(phase string, listed int) testindexer.Report {
		var sum syncCost
		for x.Report().Keys != listed {
			cost := <-measured.syncs
			require.NoError(b, cost.err)
			sum.time, sum.cpu, sum.heap = sum.time+cost.time, sum.cpu+cost.cpu, max(sum.heap, cost.heap)
			require.NoError(b, x.Sync(b.Context(), *host.InfoFromHost(env.Host)))
		}
		b.ReportMetric(sum.time.Seconds(), phase+"-s")
		b.ReportMetric(sum.cpu.Seconds(), phase+"-cpu-s")
		b.ReportMetric(float64(sum.heap)/(1<<20), phase+"-live-heap-MiB")
		return x.Report()
	}
	first := publishUntil("publish", total)
	stored := storedBytes(b, chainStore)
	b.ReportMetric(float64(first.Bytes)/float64(total), "served-B/key")
	b.ReportMetric(float64(stored["b"])/float64(total), "blocks-B/key")
	b.ReportMetric(float64(stored["k"])/float64(total), "index-B/key")

	thinned.Store(true)
	require.NoError(b, p.Reprovide(b.Context()))
	second := publishUntil("unpin", total-unpinned)
	require.Zero(b, second.Returned)
	b.ReportMetric(float64(second.Entries-first.Entries), "republished-keys")
	b.ReportMetric(float64(second.Bytes-first.Bytes), "republished-B")

	require.NoError(b, p.Close())
	require.NoError(b, r.Close())
	require.NoError(b, chainStore.Close())
	require.NoError(b, openPebble(b, chainDir).Close()) // moves the log into tables
	b.ReportMetric(float64(tableBytes(b, chainDir))/float64(total), "pebble-B/key")
}

type syncCost struct {
	time, cpu time.Duration
	// heap is the peak growth of the live heap.
	heap uint64
	err  error
}

type measuredRouter struct {
	*router
	syncs chan syncCost
}

var _ routers.Announcer = (*measuredRouter)(nil)

func (m *measuredRouter) Destinations(name string, mandatory func() bool) []provider.Destination {
	destinations := m.router.Destinations(name, mandatory)
	destinations[0].Mirror = m
	return destinations
}

func (m *measuredRouter) Sync(ctx context.Context, view provider.View) error {
	runtime.GC()
	base, began, cpu := liveHeap(), time.Now(), cpuTime()
	done := make(chan error)
	go func() { done <- m.publisher.publish(ctx, view) }()
	for peak := base; ; peak = max(peak, liveHeap()) {
		select {
		case <-time.After(10 * time.Millisecond):
		case err := <-done:
			m.syncs <- syncCost{time.Since(began), cpuTime() - cpu, peak - base, err}
			return err
		}
	}
}

func liveHeap() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func openPebble(b *testing.B, dir string) *pebbleds.Datastore {
	store, err := pebbleds.NewDatastore(dir)
	require.NoError(b, err)
	return store
}

// storedBytes adds up keys and values by kind, without the prefix that all share.
func storedBytes(b *testing.B, store *pebbleds.Datastore) map[string]int {
	results, err := store.Query(b.Context(), query.Query{Prefix: storePrefix.String()})
	require.NoError(b, err)
	defer results.Close()
	sizes := map[string]int{}
	for result := range results.Next() {
		require.NoError(b, result.Error)
		_, own, _ := strings.Cut(strings.TrimPrefix(result.Key, storePrefix.String()+"/"), "/")
		kind, _, _ := strings.Cut(own, "/")
		sizes[kind] += len(own) + len(result.Value)
	}
	return sizes
}

func tableBytes(b *testing.B, dir string) (size int64) {
	tables, err := fs.Glob(os.DirFS(dir), "*.sst")
	require.NoError(b, err)
	for _, table := range tables {
		info, err := fs.Stat(os.DirFS(dir), table)
		require.NoError(b, err)
		size += info.Size()
	}
	return size
}
