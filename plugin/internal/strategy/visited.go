package strategy

import (
	"github.com/ipfs/boxo/dag/walker"
	"github.com/ipfs/go-cid"

	"herald/provider"
)

// visitedSet spares a walk the blocks that it has been through.
type visitedSet interface {
	startDAG()
	has(block covered) bool
	add(block covered, hasLinks bool)
	count() uint64
}

// maxCarriedBranches keeps a branchSet near 10 MiB between DAGs.
const maxCarriedBranches = 1 << 17

// branchSet is exact. It holds only blocks with links, since repeating a leaf is
// cheap. It forgets only between DAGs: within one, that could make the walk
// take exponential time.
type branchSet map[cid.Cid]provider.StrategySet

func (s branchSet) startDAG() {
	if len(s) > maxCarriedBranches {
		clear(s)
	}
}

func (s branchSet) has(block covered) bool { return block.set&^s[block.id] == 0 }
func (s branchSet) count() uint64          { return uint64(len(s)) }

func (s branchSet) add(block covered, hasLinks bool) {
	if hasLinks {
		s[block.id] |= block.set
	}
}

// bloomSet serves +unique, with a filter for each of the few sets of strategies
// that reach blocks. A filter goes by multihash, so raw blocks stay out of it: a
// raw CID of a directory's bytes must not hide the directory's children.
type bloomSet struct {
	capacity, falsePositiveRate uint
	filters                     map[provider.StrategySet]*walker.BloomTracker
}

func (bloomSet) startDAG() {}

func (s bloomSet) has(block covered) bool {
	filter := s.filters[block.set]
	return filter != nil && block.id.Type() != cid.Raw && filter.Has(block.id)
}

func (s bloomSet) add(block covered, _ bool) {
	if block.id.Type() == cid.Raw {
		return
	}
	if s.filters[block.set] == nil {
		filter, err := walker.NewBloomTracker(s.capacity, s.falsePositiveRate)
		if err != nil {
			panic(err) // newVisited gives no values that it refuses
		}
		s.filters[block.set] = filter
	}
	s.filters[block.set].Visit(block.id)
}

func (s bloomSet) count() (most uint64) {
	for _, filter := range s.filters {
		most = max(most, filter.Count())
	}
	return most
}

// newVisited returns a set for about that many blocks. It is exact if the rate is 0.
func newVisited(expected uint64, falsePositiveRate uint) visitedSet {
	if falsePositiveRate == 0 {
		return branchSet{}
	}
	capacity := max(walker.MinBloomCapacity, uint(float64(expected)*walker.BloomGrowthMargin))
	return bloomSet{capacity, falsePositiveRate, map[provider.StrategySet]*walker.BloomTracker{}}
}
