package strategy

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange/offline"
	"github.com/ipfs/boxo/filestore"
	"github.com/ipfs/boxo/filestore/posinfo"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/boxo/mfs"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/boxo/pinning/pinner/dspinner"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/provider"
)

var errInjected = errors.New("injected failure")

// fixture is a node with named blocks, and the provider of its tracker:
//
//	recursive pin: dir -> file -> chunk
//	direct pin:    direct -> hidden
//	MFS:           mfs -> mfsFile -> mfsChunk, lazy (not held)
//	neither:       loose; and reference, in the filestore
type fixture struct {
	Content
	*Tracker
	provider.Sources
	t     *testing.T
	disk  *disk
	dag   ipld.DAGService
	nodes map[string]ipld.Node

	walking  bool
	lastWalk time.Time

	mu    sync.Mutex
	kept  map[string]provider.StrategySet
	walks int
}

func newFixture(t *testing.T, strategies ...string) *fixture {
	f := &fixture{t: t, nodes: map[string]ipld.Node{}, kept: map[string]provider.StrategySet{}}
	var options Options
	for _, name := range strategies {
		options.Strategies = append(options.Strategies, config.MustParseProvideStrategy(name))
		if strings.Contains(name, "unique") {
			options.BloomFPRate = config.DefaultProvideBloomFPRate
		}
	}
	f.Tracker = NewTracker(f, options)
	f.disk = &disk{Batching: dssync.MutexWrap(datastore.NewMapDatastore())}
	f.Datastore, f.FilestoreRoot = f.disk, t.TempDir()
	references := filestore.NewFileManager(f.disk, f.FilestoreRoot)
	references.AllowFiles = true
	f.Filestore = filestore.NewFilestore(f.WatchBlocks(blockstore.NewIdStore(blockstore.NewBlockstore(f.disk))), references, nil)
	f.Blockstore = f.WatchFilestore(blockstore.NewGCBlockstore(f.Filestore, blockstore.NewGCLocker()))
	f.dag = merkledag.NewDAGService(blockservice.New(f.Blockstore, offline.Exchange(f.Blockstore)))

	pinner, err := dspinner.New(t.Context(), f.disk, f.dag)
	require.NoError(t, err)
	f.Pinner = pinner
	f.pin(f.dir("dir", f.file("file", f.raw("chunk"))), pin.Recursive)
	f.pin(f.file("direct", f.raw("hidden")), pin.Direct)
	f.Pinner = f.WatchPins(pinner)
	f.raw("loose")
	f.reference("reference")

	root := f.dir("mfs", f.file("mfsFile", f.raw("mfsChunk"), f.raw("lazy")))
	f.remove("lazy")
	f.MFS, err = mfs.NewRoot(t.Context(), f.dag, root, nil, nil)
	require.NoError(t, err)
	require.NoError(t, f.disk.Put(t.Context(), node.FilesRootDatastoreKey, root.Cid().Bytes()))

	f.Sources = f.Attach(t.Context(), f.Content)
	f.taken()
	f.askedForWalk()
	return f
}

func (f *fixture) Keep(set provider.StrategySet, keys ...multihash.Multihash) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, key := range keys {
		f.kept[string(key)] |= set
	}
	return nil
}

func (f *fixture) ContentRemoved() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.walks++
}

// RefreshSchedule walks at once, and keeps what it finds.
func (f *fixture) RefreshSchedule() error {
	return f.Select(f.t.Context(), func(key multihash.Multihash, set provider.StrategySet) error { return f.Keep(set, key) })
}

func (f *fixture) Health() provider.Health {
	return provider.Health{Walking: f.walking, LastWalk: f.lastWalk}
}

// taken returns what the first strategy was handed since the last call.
func (f *fixture) taken() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer clear(f.kept)
	return f.names(f.kept, 0)
}

func (f *fixture) askedForWalk() (asked bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	asked, f.walks = f.walks > 0, 0
	return asked
}

// names returns the sorted names of the keys that one strategy covers.
func (f *fixture) names(keys map[string]provider.StrategySet, strategy int) string {
	seen := map[string]bool{}
	for key, set := range keys {
		if set&(1<<strategy) != 0 {
			seen[f.name(multihash.Multihash(key))] = true
		}
	}
	return strings.Join(slices.Sorted(maps.Keys(seen)), " ")
}

func (f *fixture) name(key multihash.Multihash) string {
	for name, node := range f.nodes {
		if string(node.Cid().Hash()) == string(key) {
			return name
		}
	}
	return "unnamed"
}

func (f *fixture) key(name string) multihash.Multihash { return f.nodes[name].Cid().Hash() }

// run returns the keys that a selection yields. during, if set, is called with each name.
func (f *fixture) run(ctx context.Context, selection provider.Selection, during func(name string) error) (map[string]provider.StrategySet, error) {
	keys := map[string]provider.StrategySet{}
	return keys, selection(ctx, func(key multihash.Multihash, set provider.StrategySet) error {
		keys[string(key)] |= set
		if during == nil {
			return nil
		}
		return during(f.name(key))
	})
}

// walked returns what a walk yields for the first strategy, and its problems.
func (f *fixture) walked() (string, []provider.SourceProblem) {
	keys, err := f.run(f.t.Context(), f.Select, nil)
	if failure, ok := errors.AsType[*provider.WalkError](err); ok {
		return f.names(keys, 0), failure.Problems
	}
	require.NoError(f.t, err)
	f.lastWalk = f.lastWalk.Add(time.Hour)
	return f.names(keys, 0), nil
}

func (f *fixture) add(name string, node ipld.Node) ipld.Node {
	require.NoError(f.t, f.dag.Add(f.t.Context(), node))
	f.nodes[name] = node
	return node
}

func (f *fixture) raw(name string) ipld.Node { return f.add(name, merkledag.NewRawNode([]byte(name))) }

// reference stores a block as --nocopy does, in a file of the same name.
func (f *fixture) reference(name string) ipld.Node {
	path := filepath.Join(f.FilestoreRoot, name)
	require.NoError(f.t, os.WriteFile(path, []byte(name), 0o600))
	return f.add(name, &posinfo.FilestoreNode{Node: merkledag.NewRawNode([]byte(name)), PosInfo: &posinfo.PosInfo{FullPath: path}})
}

func (f *fixture) branch(name string, data []byte, children []ipld.Node) *merkledag.ProtoNode {
	node := merkledag.NodeWithData(data)
	for i, child := range children {
		require.NoError(f.t, node.AddRawLink(fmt.Sprint(i), &ipld.Link{Cid: child.Cid()}))
	}
	f.add(name, node)
	return node
}

func (f *fixture) file(name string, chunks ...ipld.Node) ipld.Node {
	return f.branch(name, unixfs.FilePBData(nil, 0), chunks)
}

func (f *fixture) dir(name string, entries ...ipld.Node) *merkledag.ProtoNode {
	return f.branch(name, unixfs.FolderPBData(), entries)
}

func (f *fixture) pin(node ipld.Node, mode pin.Mode) {
	require.NoError(f.t, f.Pinner.PinWithMode(f.t.Context(), node.Cid(), mode, ""))
}

func (f *fixture) remove(names ...string) {
	for _, name := range names {
		require.NoError(f.t, f.Blockstore.DeleteBlock(f.t.Context(), f.nodes[name].Cid()))
	}
}

// disk counts its reads, and lets a test fail them or hold them up.
type disk struct {
	datastore.Batching
	reads atomic.Int64
	// before, if set, is called ahead of each read: "get", "has" or "query".
	before func(operation, key string) error
	// cut, if set, replaces a listing's entry, or with false ends it there.
	cut func(entry query.Result) (query.Result, bool)
}

func (d *disk) read(operation, key string) error {
	if d.reads.Add(1); d.before == nil {
		return nil
	}
	return d.before(operation, key)
}

func (d *disk) Get(ctx context.Context, key datastore.Key) ([]byte, error) {
	if err := d.read("get", key.String()); err != nil {
		return nil, err
	}
	return d.Batching.Get(ctx, key)
}

func (d *disk) Has(ctx context.Context, key datastore.Key) (bool, error) {
	if err := d.read("has", key.String()); err != nil {
		return false, err
	}
	return d.Batching.Has(ctx, key)
}

func (d *disk) Query(ctx context.Context, q query.Query) (query.Results, error) {
	if err := d.read("query", q.Prefix); err != nil {
		return nil, err
	}
	results, err := d.Batching.Query(ctx, q)
	if err != nil || d.cut == nil {
		return results, err
	}
	return query.ResultsFromIterator(q, query.Iterator{Close: results.Close, Next: func() (query.Result, bool) {
		if entry, ok := results.NextSync(); ok {
			return d.cut(entry)
		}
		return query.Result{}, false
	}}), nil
}
