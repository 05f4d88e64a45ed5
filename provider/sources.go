package provider

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/multiformats/go-multihash"

	"herald/provider/internal/runner"
)

// StrategySet has bit i set for the strategy that Provider.Strategies lists i-th.
type StrategySet uint64

// AllStrategies is the set of every strategy.
const AllStrategies = ^StrategySet(0)

func (s StrategySet) has(strategy int) bool { return s&(1<<strategy) != 0 }

// Walk calls visit for each key of a set, in any order and with repeats
// allowed. It returns nil only if it has visited all of them.
type Walk func(ctx context.Context, visit func(multihash.Multihash) error) error

// Selection is a Walk of several strategies at once. A key that is visited twice
// is covered by the strategies of both visits.
type Selection func(ctx context.Context, visit func(key multihash.Multihash, covering StrategySet) error) error

// Sources tells a provider what the node holds. Any field may be left out.
type Sources struct {
	// Strategy yields the keys to keep announced. It is walked at start and each
	// interval.
	Strategy Walk
	// Roots yields those of its keys that catch up first after downtime.
	Roots Walk
	// Select and SelectRoots take the place of those two where destinations have
	// strategies of their own.
	Select, SelectRoots Selection
	// Stored returns nil if the node can serve a key's block, and an error that
	// matches ErrNotStored or ErrDenied if it is known that it cannot. After a walk
	// that failed, only such keys are removed.
	Stored func(ctx context.Context, key multihash.Multihash) error
	// EveryBlock has the strategies that cover all stored blocks. A key leaves
	// them only when Stored says that it is gone.
	EveryBlock StrategySet
}

// These are the reasons for which a node does not serve a block.
var (
	ErrNotStored = errors.New("its block is not stored on this node")
	ErrDenied    = errors.New("a denylist blocks it")
)

func isGone(err error) bool { return errors.Is(err, ErrNotStored) || errors.Is(err, ErrDenied) }

// SourceProblem is a pin or other source of keys that a walk had to pass over.
type SourceProblem struct {
	Source, Cause, Mend string
	// Incomplete is set if the source may cover keys that the walk did not yield.
	Incomplete bool
}

// WalkError comes from a walk that went on past its problems. Unless one of them
// is Incomplete, the walk counts as whole.
type WalkError struct{ Problems []SourceProblem }

func (e *WalkError) Error() string {
	if len(e.Problems) == 0 {
		return "the walk had a problem"
	}
	first := e.Problems[max(0, slices.IndexFunc(e.Problems, isIncomplete))]
	text := first.Source + ": " + first.Cause
	if first.Mend != "" {
		text += "; " + first.Mend
	}
	if more := len(e.Problems) - 1; more > 0 {
		text += fmt.Sprintf(" (and %d more problems, which 'ipfs provide stat' lists)", more)
	}
	return text
}

func isIncomplete(problem SourceProblem) bool { return problem.Incomplete }

func (w Walk) selection() Selection {
	if w == nil {
		return nil
	}
	return func(ctx context.Context, visit func(multihash.Multihash, StrategySet) error) error {
		return w(ctx, func(key multihash.Multihash) error { return visit(key, AllStrategies) })
	}
}

// completed returns the sources with their walks as selections.
func (s Sources) completed() Sources {
	if s.Select == nil {
		s.Select = s.Strategy.selection()
	}
	if s.SelectRoots == nil {
		s.SelectRoots = s.Roots.selection()
	}
	if s.Stored == nil {
		s.EveryBlock = 0
	}
	return s
}

func (p *Provider) source(sources Sources) runner.Source {
	source := runner.Source{
		Whole: func(err error) bool {
			walk, ok := errors.AsType[*WalkError](err)
			return ok && !slices.ContainsFunc(walk.Problems, isIncomplete)
		},
		Gone:       func(ctx context.Context, key multihash.Multihash) bool { return isGone(p.stored(ctx, key)) },
		EveryBlock: uint64(sources.EveryBlock) & (1<<len(p.strategies) - 1),
	}
	if sources.Select != nil {
		source.Walk = func(ctx context.Context, visit func(multihash.Multihash, uint64) error) error {
			return runner.Guard(func() error {
				return sources.Select(ctx, func(key multihash.Multihash, covering StrategySet) error { return visit(key, uint64(covering)) })
			})
		}
	}
	return source
}

// stored takes every block for stored until the sources say otherwise.
func (p *Provider) stored(ctx context.Context, key multihash.Multihash) error {
	sources := p.sources.Load()
	if sources == nil || sources.Stored == nil {
		return nil
	}
	return runner.Guard(func() error { return sources.Stored(ctx, key) })
}
