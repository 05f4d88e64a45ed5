package strategy

import (
	"context"
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider"
)

var errAllFound = errors.New("all keys found")

// EachInDAG visits the blocks of a whole DAG, some more than once. It fetches
// nothing, and fails if a block is not stored.
func (c Content) EachInDAG(ctx context.Context, root cid.Cid, visit func(cid.Cid)) error {
	p := newPass(ctx, c, parts{}, func(block covered) error { visit(block.id); return nil })
	var missing gaps
	whole := p.read(named("the DAG"), func(ctx context.Context, r *reader) { missing = r.readDAG(ctx, covered{root, provider.AllStrategies}) })
	switch {
	case !whole || missing.count == 0:
		return p.result()
	case missing.cause == provider.ErrNotStored: //nolint:errorlint // a cause that wraps it has more to say
		return fmt.Errorf("block %s is not stored on this node", missing.first)
	}
	return fmt.Errorf("block %s is not stored on this node: %w", missing.first, missing.cause)
}

// Covers reports whether a strategy covers a block that the node can serve. It can
// take as long as a walk.
func (c Content) Covers(ctx context.Context, strategy config.ProvideStrategy, key multihash.Multihash) (bool, error) {
	roots := &mfsRoots{reading: signal.NewMutex(), changed: func() {}}
	found, err := c.seek(ctx, partsOf([]config.ProvideStrategy{strategy}), roots, []multihash.Multihash{key})
	return found[string(key)] != 0, err
}

// seek returns the strategies that cover each key that the node can serve.
func (c Content) seek(ctx context.Context, strategies parts, roots *mfsRoots, keys []multihash.Multihash) (map[string]provider.StrategySet, error) {
	found := map[string]provider.StrategySet{}
	for _, key := range keys {
		switch err := c.Stored(ctx, key); {
		case err == nil:
			found[string(key)] = strategies.all
		case !errors.Is(err, provider.ErrNotStored) && !errors.Is(err, provider.ErrDenied):
			return nil, err
		}
	}
	open, wanted := len(found), strategies.pinRoots()|strategies.mfs
	if open == 0 || wanted == 0 {
		return found, nil
	}
	p := newPass(ctx, c, strategies, func(block covered) error {
		key := string(block.id.Hash())
		if before, sought := found[key]; sought && before&wanted != wanted {
			if found[key] |= block.set; found[key]&wanted == wanted {
				open--
			}
		}
		if open == 0 {
			return errAllFound
		}
		return nil
	})
	p.readPins()
	p.readMFS(roots, cid.Undef)
	// What lies behind a problem is not yielded by the provider's own walk either.
	if errors.Is(p.err, errAllFound) {
		return found, nil
	}
	return found, p.err
}
