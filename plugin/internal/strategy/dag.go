package strategy

import (
	"context"
	"fmt"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/dag/walker"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/ipfs/kubo/config"
)

// dagWalk walks DAGs for one pass over a strategy. It goes on past a block that
// it cannot read, so that the rest is still announced, and remembers the gap.
type dagWalk struct {
	blocks  blockstore.Blockstore
	links   walker.LinksFetcher
	visited visitedSet
	visit   visitFunc

	firstGap error
	gapCount int
}

func (s *selection) newDAGWalk(visit visitFunc) (*dagWalk, error) {
	w := &dagWalk{
		blocks:  s.Blockstore,
		links:   walker.LinksFetcherFromBlockstore(s.Blockstore),
		visited: &branchSet{},
		visit:   visit,
	}
	if s.hasAny(config.ProvideStrategyEntities) {
		w.links = entityLinks(walker.NodeFetcherFromBlockstore(s.Blockstore))
	}
	if s.hasAny(config.ProvideStrategyUnique) {
		capacity := max(walker.DefaultBloomInitialCapacity, uint(float64(s.lastVisited.Load())*walker.BloomGrowthMargin))
		bloom, err := walker.NewBloomTracker(capacity, s.bloomFPRate)
		if err != nil {
			return nil, fmt.Errorf("applying Provide.BloomFPRate: %w", err)
		}
		w.visited = bloomSet{bloom}
	}
	return w, nil
}

// entityLinks does not descend into files, as walker.WalkEntityRoots does not.
func entityLinks(fetch walker.NodeFetcher) walker.LinksFetcher {
	return func(ctx context.Context, c cid.Cid) ([]cid.Cid, error) {
		links, kind, err := fetch(ctx, c)
		if kind == walker.EntityFile || kind == walker.EntitySymlink {
			return nil, err
		}
		return links, err
	}
}

// walk visits the blocks under root that are held, and returns one that is not,
// if any. An error ends the whole pass.
func (w *dagWalk) walk(ctx context.Context, root cid.Cid) (missing cid.Cid, err error) {
	w.visited.startDAG()

	// The walker logs a fetch error and drops it. So blocks are read in its
	// locality check, which skips quietly, and the fetch hands on the result.
	var links []cid.Cid
	read := func(ctx context.Context, c cid.Cid) (bool, error) {
		if w.visited.has(c) {
			return false, nil
		}
		var err error
		switch links, err = w.read(ctx, c); {
		case err == nil:
			w.visited.add(c, len(links) > 0)
		case ipld.IsNotFound(err):
			missing = c
		default:
			w.noteGap(fmt.Errorf("reading block %s: %w", c, err))
		}
		return err == nil, nil
	}
	fetch := func(context.Context, cid.Cid) ([]cid.Cid, error) { return links, nil }

	var visitErr error
	emit := func(c cid.Cid) bool {
		visitErr = w.visit(c.Hash())
		return visitErr == nil
	}
	if err := walker.WalkDAG(ctx, root, fetch, emit, walker.WithLocality(read)); err != nil {
		return cid.Undef, err
	}
	if visitErr != nil {
		return cid.Undef, visitErr
	}
	return missing, ctx.Err()
}

func (w *dagWalk) read(ctx context.Context, c cid.Cid) ([]cid.Cid, error) {
	if c.Type() != cid.Raw {
		return w.links(ctx, c)
	}
	// Raw blocks are most of the bytes, and have no links to read them for.
	held, err := w.blocks.Has(ctx, c)
	if err == nil && !held {
		err = ipld.ErrNotFound{Cid: c}
	}
	return nil, err
}

func (w *dagWalk) noteGap(cause error) {
	if w.gapCount++; w.firstGap == nil {
		w.firstGap = cause
	}
}

// gapError comes from a walk that reached its end but passed over something.
type gapError struct{ error }

func (e gapError) Unwrap() error { return e.error }

// gaps returns nil if nothing was passed over.
func (w *dagWalk) gaps() error {
	switch w.gapCount {
	case 0:
		return nil
	case 1:
		return gapError{w.firstGap}
	}
	return gapError{fmt.Errorf("%w, and %d more such problems", w.firstGap, w.gapCount-1)}
}

// visitedSet spares a walk the blocks that it has been through.
type visitedSet interface {
	startDAG()
	has(c cid.Cid) bool
	add(c cid.Cid, hasLinks bool)
	count() uint64
}

// maxCarriedBranches keeps a branchSet near 10 MiB between DAGs.
const maxCarriedBranches = 1 << 17

// branchSet is exact. It holds only blocks with links, since repeating a leaf is
// cheap. It forgets only between DAGs: within one, that could make the walk
// take exponential time.
type branchSet struct{ branches map[cid.Cid]struct{} }

func (s *branchSet) startDAG() {
	if s.branches == nil || len(s.branches) > maxCarriedBranches {
		s.branches = map[cid.Cid]struct{}{}
	}
}

func (s *branchSet) has(c cid.Cid) bool {
	_, ok := s.branches[c]
	return ok
}

func (s *branchSet) add(c cid.Cid, hasLinks bool) {
	if hasLinks {
		s.branches[c] = struct{}{}
	}
}

func (s *branchSet) count() uint64 { return uint64(len(s.branches)) }

// bloomSet serves +unique. The filter goes by multihash, so raw blocks stay out
// of it: a raw CID of a directory's bytes must not hide the directory's children.
type bloomSet struct{ filter *walker.BloomTracker }

func (bloomSet) startDAG()            {}
func (s bloomSet) has(c cid.Cid) bool { return c.Type() != cid.Raw && s.filter.Has(c) }
func (s bloomSet) count() uint64      { return s.filter.Count() }

func (s bloomSet) add(c cid.Cid, _ bool) {
	if c.Type() != cid.Raw {
		s.filter.Visit(c)
	}
}
