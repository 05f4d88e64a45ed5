package strategy

import (
	"context"
	"errors"
	"fmt"

	"github.com/ipfs/boxo/blockstore"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multihash"
)

// EachInDAG visits the keys of a whole DAG, some more than once. It fetches
// nothing, and fails if a block is not stored.
func EachInDAG(ctx context.Context, blocks blockstore.Blockstore, root cid.Cid, visit func(multihash.Multihash) error) error {
	whole := &selection{Content: Content{Blockstore: blocks}}
	dags, err := whole.newDAGWalk(visit)
	if err != nil {
		return err
	}
	missing, err := dags.walk(ctx, root)
	if err != nil {
		return err
	}
	if missing.Defined() {
		return fmt.Errorf("block %s is not stored on this node", missing)
	}
	return dags.gaps()
}

var errAllFound = errors.New("all keys found")

// Selected returns the set of those keys that a walk would yield now. Each key
// is that of one of the roots, or of a block under one.
//
// Where all roots are recursive pins, only their DAGs are read. Otherwise, and
// under "roots+mfs", this can take as long as a walk.
func Selected(ctx context.Context, content Content, strategy config.ProvideStrategy, roots []cid.Cid, keys []multihash.Multihash) (map[string]bool, error) {
	// A Bloom filter would make the answer a guess.
	s := &selection{Content: content, strategy: strategy &^ config.ProvideStrategyUnique}
	if s.hasAny(config.ProvideStrategyAll) {
		return s.stored(ctx, keys)
	}
	sought, found := make(map[string]bool, len(keys)), map[string]bool{}
	for _, key := range keys {
		sought[string(key)] = true
	}
	visit := func(key multihash.Multihash) error {
		if sought[string(key)] {
			found[string(key)] = true
		}
		if len(found) == len(sought) {
			return errAllFound
		}
		return nil
	}
	allPinned, err := s.walkThosePinned(ctx, roots, visit)
	// Under "roots", MFS may hold blocks of a pin that the pin does not bring.
	mayBeFiled := s.hasAny(config.ProvideStrategyMFS) && !s.hasAny(config.ProvideStrategyPinned)
	if err == nil && (!allPinned || mayBeFiled) {
		err = s.walk(ctx, visit)
	}
	// What lies behind a gap is not yielded by the provider's own walk either.
	if isGap(err) || errors.Is(err, errAllFound) {
		err = nil
	}
	return found, err
}

func (s *selection) stored(ctx context.Context, keys []multihash.Multihash) (map[string]bool, error) {
	found := map[string]bool{}
	for _, key := range keys {
		held, err := s.Blockstore.Has(ctx, cid.NewCidV1(cid.Raw, key))
		if err != nil {
			return nil, err
		}
		if held {
			found[string(key)] = true
		}
	}
	return found, nil
}

// walkThosePinned visits what the strategy takes of the roots that are
// recursive pins, and reports whether all are.
func (s *selection) walkThosePinned(ctx context.Context, roots []cid.Cid, visit visitFunc) (all bool, err error) {
	if !s.hasAny(config.ProvideStrategyPinned | config.ProvideStrategyRoots) {
		return false, nil
	}
	dags, err := s.newDAGWalk(visit)
	if err != nil {
		return false, err
	}
	all = true
	for _, root := range roots {
		_, pinned, err := s.Pinner.IsPinnedWithType(ctx, root, pin.Recursive)
		switch {
		case err != nil:
		case !pinned:
			all = false
		case s.hasAny(config.ProvideStrategyPinned):
			_, err = dags.walk(ctx, root)
		default:
			err = visitCID(visit)(root)
		}
		if err != nil {
			return false, err
		}
	}
	return all, nil
}
