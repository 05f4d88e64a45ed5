package chain

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"sync"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/ipld/go-ipld-prime"
	"github.com/ipni/go-libipni/dagsync/ipnisync"
	"github.com/ipni/go-libipni/maurl"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testindexer"
)

var keys = testindexer.Keys

// rig is a chain with a view to follow and an indexer to follow it.
type rig struct {
	t       *testing.T
	disk    *disk
	config  Config
	addrs   []string
	chain   *Chain
	view    testindexer.View
	indexer *testindexer.Indexer
	// newChains is how often the test has broken the chain on purpose.
	newChains int

	publisher *ipnisync.Publisher
	address   peer.AddrInfo
}

func newRig(t *testing.T, contextSize, chunkSize int) *rig {
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(make([]byte, 32)))
	require.NoError(t, err)
	r := &rig{t: t, disk: newDisk(), addrs: []string{"/ip4/127.0.0.1/tcp/4001"}, indexer: testindexer.New(t)}
	r.config = Config{Datastore: r.disk, Key: key, ContextSize: contextSize, ChunkSize: chunkSize, Addrs: func() []string { return r.addrs }}
	r.restart()

	r.publisher, err = ipnisync.NewPublisher(ipld.LinkSystem{}, key, ipnisync.WithStartServer(false))
	require.NoError(t, err)
	server := httptest.NewServer(r)
	t.Cleanup(server.Close)
	serverURL, err := url.Parse(server.URL)
	require.NoError(t, err)
	addr, err := maurl.FromURL(serverURL)
	require.NoError(t, err)
	r.address = peer.AddrInfo{ID: r.publisher.ID(), Addrs: []multiaddr.Multiaddr{addr}}
	return r
}

func (r *rig) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	id, err := cid.Decode(path.Base(request.URL.Path))
	if err != nil {
		r.publisher.ServeHTTP(w, request)
		return
	}
	block, err := r.chain.Block(request.Context(), id)
	if err != nil {
		http.NotFound(w, request)
		return
	}
	_ = r.chain.MarkFetched(request.Context(), block) // the disk may be failing
	_, _ = w.Write(block.Data)
}

func (r *rig) restart() {
	var err error
	r.chain, err = Open(r.t.Context(), r.config)
	require.NoError(r.t, err)
	r.chain.maxHeld = r.config.ContextSize + 1 // so that keys go through the datastore
}

// ingest has the indexer fetch and verify the chain as it is.
func (r *rig) ingest() testindexer.Report {
	r.t.Helper()
	if head := r.chain.Head(); head.Defined() {
		r.publisher.SetRoot(head)
		require.NoError(r.t, r.indexer.Sync(r.t.Context(), r.address))
	}
	return r.indexer.Report()
}

// update requires that the indexer ends with exactly the view, and that nothing is left over.
func (r *rig) update() testindexer.Report {
	r.t.Helper()
	require.NoError(r.t, r.chain.Update(r.t.Context(), &r.view))
	report := r.ingest()
	require.Equal(r.t, r.view.Keys(), r.indexer.Keys())
	require.Zero(r.t, report.Duplicates+report.Missing)
	require.Equal(r.t, r.newChains, report.NewChains)
	require.Equal(r.t, report.Keys, r.count(indexPrefix))
	require.Zero(r.t, r.count(spoolPrefix)+r.count(obsoletePrefix))
	return report
}

func (r *rig) count(prefix string) (n int) {
	require.NoError(r.t, eachEntry(r.t.Context(), r.disk, query.Query{Prefix: prefix}, func(query.Entry) error { n++; return nil }))
	return n
}

var errDisk = errors.New("the disk failed")

// disk is a datastore that can fail at any single write. Its batches are not atomic.
type disk struct {
	datastore.Datastore // for the methods that the chain does not use

	mu              sync.Mutex
	values, durable map[string][]byte
	// writes counts puts, deletes and syncs. Those from failAt on fail, unless it is 0.
	writes, failAt int
	// failAfter has the first failing write take effect nevertheless.
	failAfter bool
}

func newDisk() *disk { return &disk{values: map[string][]byte{}} }

func (d *disk) write(apply func()) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.writes++
	failing := d.failAt > 0 && d.writes >= d.failAt
	if !failing || d.failAfter && d.writes == d.failAt {
		apply()
	}
	if failing {
		return errDisk
	}
	return nil
}

func (d *disk) Put(_ context.Context, key datastore.Key, value []byte) error {
	return d.write(func() { d.values[key.String()] = value })
}

func (d *disk) Delete(_ context.Context, key datastore.Key) error {
	return d.write(func() { delete(d.values, key.String()) })
}

func (d *disk) Sync(context.Context, datastore.Key) error {
	return d.write(func() { d.durable = maps.Clone(d.values) })
}

func (d *disk) Batch(context.Context) (datastore.Batch, error) {
	return datastore.NewBasicBatch(d), nil
}

func (d *disk) Get(_ context.Context, key datastore.Key) ([]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if value, ok := d.values[key.String()]; ok {
		return value, nil
	}
	return nil, datastore.ErrNotFound
}

func (d *disk) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return datastore.GetBackedHas(ctx, d, key)
}

func (d *disk) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return datastore.GetBackedSize(ctx, d, key)
}

func (d *disk) size() (total int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for key, value := range d.values {
		total += len(key) + len(value)
	}
	return total
}

func (d *disk) Query(_ context.Context, q query.Query) (query.Results, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var entries []query.Entry
	for key, value := range d.values {
		entries = append(entries, query.Entry{Key: key, Value: value})
	}
	return query.NaiveQueryApply(q, query.ResultsWithEntries(q, entries)), nil
}
