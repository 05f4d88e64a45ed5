// Package strategy walks the keys that Provide.Strategy selects.
//
// The provider stops announcing what a complete walk did not yield, so these
// walks return an error whenever they may have missed a key. Kubo's own key
// streams cannot serve: they log errors and end as if complete.
package strategy

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/filestore"
	"github.com/ipfs/boxo/mfs"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multihash"

	"herald/provider"
)

// Content is what a node holds.
type Content struct {
	// Datastore is the repo's; Filestore says whether its file references count.
	Datastore  datastore.Datastore
	Filestore  bool
	Blockstore blockstore.Blockstore
	Pinner     pin.Pinner
	MFS        *mfs.Root
}

type visitFunc = func(multihash.Multihash) error

type selection struct {
	Content
	strategy    config.ProvideStrategy
	bloomFPRate uint
	// lastVisited sizes the next walk's Bloom filter.
	lastVisited atomic.Uint64
}

// Sources returns the walks for a strategy. A combination yields the union of
// its parts.
func Sources(content Content, strategy config.ProvideStrategy, bloomFPRate uint) provider.Sources {
	s := &selection{Content: content, strategy: strategy, bloomFPRate: bloomFPRate}
	return provider.Sources{Strategy: s.walk, Roots: s.walkRoots}
}

func (s *selection) hasAny(parts config.ProvideStrategy) bool { return s.strategy&parts != 0 }

func (s *selection) walk(ctx context.Context, visit visitFunc) error {
	if s.hasAny(config.ProvideStrategyAll) {
		if err := eachStored(ctx, s.Datastore, blockstore.BlockPrefix, visit); err != nil || !s.Filestore {
			return err
		}
		return eachStored(ctx, s.Datastore, filestore.FilestorePrefix, visit)
	}

	dags, err := s.newDAGWalk(visit)
	if err != nil {
		return err
	}
	switch {
	case s.hasAny(config.ProvideStrategyPinned):
		err = s.eachPin(ctx, visitCID(visit), func(root cid.Cid) error { return s.walkPin(ctx, dags, root) })
	case s.hasAny(config.ProvideStrategyRoots):
		err = s.eachPin(ctx, visitCID(visit), visitCID(visit))
	}
	if err == nil && s.hasAny(config.ProvideStrategyMFS) {
		err = s.walkMFS(ctx, dags)
	}
	if err != nil {
		return err
	}
	s.lastVisited.Store(dags.visited.count())
	return dags.gaps()
}

func (s *selection) walkRoots(ctx context.Context, visit visitFunc) error {
	if s.hasAny(config.ProvideStrategyAll | config.ProvideStrategyPinned | config.ProvideStrategyRoots) {
		if err := s.eachPin(ctx, visitCID(visit), visitCID(visit)); err != nil {
			return err
		}
	}
	if !s.hasAny(config.ProvideStrategyAll | config.ProvideStrategyMFS) {
		return nil
	}
	root, err := s.mfsRoot(ctx)
	if err != nil {
		return err
	}
	return visitCID(visit)(root)
}

// visitCID leaves out identity CIDs, which hold their content and need no provider.
func visitCID(visit visitFunc) func(cid.Cid) error {
	return func(c cid.Cid) error {
		if c.Prefix().MhType == multihash.IDENTITY {
			return nil
		}
		return visit(c.Hash())
	}
}

// eachPin visits the direct pins, then the recursive ones. The pinner holds its
// lock only while it copies its index, not while the visits run.
func (s *selection) eachPin(ctx context.Context, direct, recursive func(cid.Cid) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	var last cid.Cid
	drain := func(pins <-chan pin.StreamedPin, visit func(cid.Cid) error) error {
		for streamed := range pins {
			if streamed.Err != nil {
				return fmt.Errorf("listing pins: %w", streamed.Err)
			}
			last = streamed.Pin.Key
			if err := visit(last); err != nil {
				return err
			}
		}
		return ctx.Err()
	}
	// In this order, a direct pin that turns recursive meanwhile is in one list.
	if err := drain(s.Pinner.DirectKeys(ctx, false), direct); err != nil {
		return err
	}
	if err := drain(s.Pinner.RecursiveKeys(ctx, false), recursive); err != nil {
		return err
	}
	// A pinner that closes ends its stream without a word, but fails later calls.
	if _, _, err := s.Pinner.IsPinnedWithType(ctx, last, pin.Direct); errors.Is(err, pin.ErrClosed) {
		return fmt.Errorf("listing pins: %w", err)
	}
	return ctx.Err()
}

func (s *selection) walkPin(ctx context.Context, dags *dagWalk, root cid.Cid) error {
	missing, err := dags.walk(ctx, root)
	if err != nil || !missing.Defined() {
		return err
	}
	// Blocks may well go if the pin was removed after it was listed.
	if _, pinned, err := s.Pinner.IsPinnedWithType(ctx, root, pin.Recursive); pinned || err != nil {
		dags.noteGap(fmt.Errorf("pin %s lacks block %s (see `ipfs pin verify`)", root, missing))
	}
	return nil
}

func (s *selection) walkMFS(ctx context.Context, dags *dagWalk) error {
	root, err := s.mfsRoot(ctx)
	if err != nil {
		return err
	}
	missing, err := dags.walk(ctx, root)
	if err != nil || !missing.Defined() {
		return err
	}
	// MFS loads lazily, so missing blocks are normal. But if the root has gone
	// too, they may be old directories that led to files still in MFS.
	if held, err := s.Blockstore.Has(ctx, root); !held || err != nil {
		dags.noteGap(errors.New("MFS changed and was garbage-collected during the walk"))
	}
	return nil
}

// mfsRoot returns when ctx ends even if MFS is locked by a command that waits
// for the network.
func (s *selection) mfsRoot(ctx context.Context) (cid.Cid, error) {
	type result struct {
		root cid.Cid
		err  error
	}
	done := make(chan result, 1)
	go func() {
		node, err := s.MFS.GetDirectory().GetNode()
		if err != nil {
			done <- result{err: fmt.Errorf("reading the MFS root: %w", err)}
			return
		}
		done <- result{root: node.Cid()}
	}()
	select {
	case r := <-done:
		return r.root, r.err
	case <-ctx.Done():
		return cid.Undef, ctx.Err()
	}
}
