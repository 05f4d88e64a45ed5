package strategy

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/datastore/dshelp"
	"github.com/ipfs/boxo/exchange/offline"
	"github.com/ipfs/boxo/filestore"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/boxo/mfs"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/boxo/pinning/pinner/dspinner"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/failstore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/provider"
)

var errInjected = errors.New("injected failure")

// fixture is a node with named blocks:
//
//	recursive pin: dir -> file -> chunk
//	direct pin:    direct -> hidden
//	MFS:           mfs -> mfsFile -> mfsChunk, lazy (not held)
//	neither:       loose; and reference, in the filestore
type fixture struct {
	Content
	t       *testing.T
	dag     ipld.DAGService
	nodes   map[string]ipld.Node
	failing string // the datastore operation that fails
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, nodes: map[string]ipld.Node{}}
	ds := failstore.NewFailstore(dssync.MutexWrap(datastore.NewMapDatastore()), func(op string) error {
		if op == f.failing {
			return errInjected
		}
		return nil
	})
	f.Datastore, f.Filestore = ds, true
	f.Blockstore = blockstore.NewIdStore(blockstore.NewBlockstore(ds))
	f.dag = merkledag.NewDAGService(blockservice.New(f.Blockstore, offline.Exchange(f.Blockstore)))

	var err error
	f.Pinner, err = dspinner.New(t.Context(), ds, f.dag)
	require.NoError(t, err)
	f.pin(f.dir("dir", f.file("file", f.raw("chunk"))), pin.Recursive)
	f.pin(f.file("direct", f.raw("hidden")), pin.Direct)
	f.raw("loose")

	root := f.dir("mfs", f.file("mfsFile", f.raw("mfsChunk"), f.raw("lazy")))
	f.remove("lazy")
	f.MFS, err = mfs.NewRoot(t.Context(), f.dag, root, nil, nil)
	require.NoError(t, err)

	reference := dshelp.MultihashToDsKey(f.raw("reference").Cid().Hash())
	f.remove("reference")
	require.NoError(t, ds.Put(t.Context(), filestore.FilestorePrefix.Child(reference), nil))
	return f
}

func (f *fixture) add(name string, node ipld.Node) ipld.Node {
	require.NoError(f.t, f.dag.Add(f.t.Context(), node))
	f.nodes[name] = node
	return node
}

func (f *fixture) raw(name string) ipld.Node { return f.add(name, merkledag.NewRawNode([]byte(name))) }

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

func (f *fixture) sources(strategy string) provider.Sources {
	return Sources(f.Content, config.MustParseProvideStrategy(strategy), config.DefaultProvideBloomFPRate)
}

// run returns the sorted names that a walk yields. during is called with each.
func (f *fixture) run(ctx context.Context, walk provider.Walk, during func(name string) error) (string, error) {
	seen := map[string]bool{}
	err := walk(ctx, func(key multihash.Multihash) error {
		name := "unnamed"
		for candidate, node := range f.nodes {
			if string(node.Cid().Hash()) == string(key) {
				name = candidate
			}
		}
		seen[name] = true
		if during == nil {
			return nil
		}
		return during(name)
	})
	return strings.Join(slices.Sorted(maps.Keys(seen)), " "), err
}

var strategies = map[string]struct{ keys, roots string }{
	"all":                 {"chunk dir direct file hidden loose mfs mfsChunk mfsFile reference", "dir direct mfs"},
	"roots":               {"dir direct", "dir direct"},
	"pinned":              {"chunk dir direct file", "dir direct"},
	"pinned+roots":        {"chunk dir direct file", "dir direct"},
	"pinned+unique":       {"chunk dir direct file", "dir direct"},
	"pinned+entities":     {"dir direct file", "dir direct"},
	"mfs":                 {"mfs mfsChunk mfsFile", "mfs"},
	"mfs+entities":        {"mfs mfsFile", "mfs"},
	"roots+mfs":           {"dir direct mfs mfsChunk mfsFile", "dir direct mfs"},
	"pinned+mfs":          {"chunk dir direct file mfs mfsChunk mfsFile", "dir direct mfs"},
	"pinned+mfs+unique":   {"chunk dir direct file mfs mfsChunk mfsFile", "dir direct mfs"},
	"pinned+mfs+entities": {"dir direct file mfs mfsFile", "dir direct mfs"},
}

func TestStrategies(t *testing.T) {
	for strategy, want := range strategies {
		t.Run(strategy, func(t *testing.T) {
			f := newFixture(t)
			sources := f.sources(strategy)
			for range 2 { // no walk may remember the last one's blocks
				keys, err := f.run(t.Context(), sources.Strategy, nil)
				require.NoError(t, err)
				require.Equal(t, want.keys, keys)
			}
			roots, err := f.run(t.Context(), sources.Roots, nil)
			require.NoError(t, err)
			require.Equal(t, want.roots, roots)
		})
	}
}

func TestAWalkCutShortAtAnyKeyFails(t *testing.T) {
	for strategy, want := range strategies {
		f := newFixture(t)
		for stop := range strings.FieldsSeq(want.keys) {
			at := func(do func() error) func(string) error {
				return func(name string) error {
					if name == stop {
						return do()
					}
					return nil
				}
			}
			_, err := f.run(t.Context(), f.sources(strategy).Strategy, at(func() error { return errInjected }))
			require.ErrorIs(t, err, errInjected, "%s at %s", strategy, stop)

			ctx, cancel := context.WithCancel(t.Context())
			_, err = f.run(ctx, f.sources(strategy).Strategy, at(func() error { cancel(); return nil }))
			cancel()
			require.ErrorIs(t, err, context.Canceled, "%s at %s", strategy, stop)
		}
	}
}

func TestDatastoreFailuresFailTheWalk(t *testing.T) {
	for _, c := range []struct{ strategy, operation string }{
		{"all", "query"}, {"roots", "query"}, {"pinned", "query"},
		{"pinned", "get"}, {"pinned", "has"}, {"pinned+entities", "get"}, {"mfs", "get"}, {"mfs+unique", "has"},
	} {
		f := newFixture(t)
		f.failing = c.operation
		_, err := f.run(t.Context(), f.sources(c.strategy).Strategy, nil)
		require.ErrorContains(t, err, errInjected.Error(), "%v", c)
	}
}

// brokenListing fails after the first entry under one prefix.
type brokenListing struct {
	datastore.Datastore
	prefix datastore.Key
}

func (b brokenListing) Query(ctx context.Context, q query.Query) (query.Results, error) {
	results, err := b.Datastore.Query(ctx, q)
	if err != nil || q.Prefix != b.prefix.String() {
		return results, err
	}
	calls := 0
	return query.ResultsFromIterator(q, query.Iterator{Close: results.Close, Next: func() (query.Result, bool) {
		if calls++; calls > 1 {
			return query.Result{Error: errInjected}, true
		}
		return results.NextSync()
	}}), nil
}

func TestAListingThatBreaksMidwayFails(t *testing.T) {
	for _, prefix := range []datastore.Key{blockstore.BlockPrefix, filestore.FilestorePrefix} {
		f := newFixture(t)
		f.Datastore = brokenListing{f.Datastore, prefix}
		_, err := f.run(t.Context(), f.sources("all").Strategy, nil)
		require.ErrorIs(t, err, errInjected)
	}
}

func TestAClosingPinnerFailsTheWalk(t *testing.T) {
	f := newFixture(t)
	for i := range 10 {
		f.pin(f.raw(fmt.Sprint("pin", i)), pin.Recursive)
	}
	_, err := f.run(t.Context(), f.sources("roots").Strategy, func(name string) error {
		if name == "direct" {
			return nil
		}
		return f.Pinner.Close()
	})
	require.ErrorIs(t, err, pin.ErrClosed)
}

func TestADamagedPinFailsTheWalkButTheRestIsYielded(t *testing.T) {
	f := newFixture(t)
	f.remove("file")
	keys, err := f.run(t.Context(), f.sources("pinned+mfs").Strategy, nil)
	require.ErrorContains(t, err, "lacks block "+f.nodes["file"].Cid().String())
	require.Equal(t, "dir direct mfs mfsChunk mfsFile", keys)
}

// The Unpin here would also deadlock if the walk held the pinner's lock.
func TestAPinCollectedDuringTheWalkIsNoGap(t *testing.T) {
	f := newFixture(t)
	_, err := f.run(t.Context(), f.sources("pinned").Strategy, func(name string) error {
		if name != "dir" {
			return nil
		}
		f.remove("dir", "file", "chunk")
		return f.Pinner.Unpin(t.Context(), f.nodes["dir"].Cid(), true)
	})
	require.NoError(t, err)
}

func TestMFSCollectedDuringTheWalkFailsIt(t *testing.T) {
	f := newFixture(t)
	_, err := f.run(t.Context(), f.sources("mfs").Strategy, func(name string) error {
		if name == "mfs" {
			f.remove("mfs", "mfsFile")
		}
		return nil
	})
	require.ErrorContains(t, err, "garbage-collected")
}

func TestSharedBranchesAreWalkedOnce(t *testing.T) {
	const depth = 60 // 2^60 paths
	f := newFixture(t)
	node := f.raw("bottom")
	for i := range depth {
		node = f.dir(fmt.Sprint("level", i), node, node)
	}
	f.pin(node, pin.Recursive)
	for _, strategy := range []string{"pinned", "pinned+unique"} {
		visits := 0
		_, err := f.run(t.Context(), f.sources(strategy).Strategy, func(string) error {
			if visits++; visits > 2*depth {
				return errors.New("too many visits")
			}
			return nil
		})
		require.NoError(t, err)
		require.Greater(t, visits, depth)
	}
}

func TestARawAliasDoesNotHideChildren(t *testing.T) {
	f := newFixture(t)
	inner := f.dir("inner", f.raw("child"))
	outer := merkledag.NodeWithData(unixfs.FolderPBData())
	require.NoError(t, outer.AddRawLink("a", &ipld.Link{Cid: cid.NewCidV1(cid.Raw, inner.Cid().Hash())}))
	require.NoError(t, outer.AddRawLink("b", &ipld.Link{Cid: inner.Cid()}))
	f.pin(f.add("outer", outer), pin.Recursive)

	keys, err := f.run(t.Context(), f.sources("pinned+unique").Strategy, nil)
	require.NoError(t, err)
	require.Contains(t, keys, "child")
}
