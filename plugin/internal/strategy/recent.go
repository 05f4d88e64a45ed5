package strategy

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multihash"

	"herald/provider"
)

// maxRecentPins bounds the memory of Recent. With more, it reads all pins.
const maxRecentPins = 1 << 16

// Recent finds the keys that the next walk will bring, without being that walk.
// Under "pinned" and "mfs", Kubo queues little more than the root of new content.
// The zero value is ready. It is not stored, since every start begins with a walk.
type Recent struct {
	mu sync.Mutex
	// Pins are numbered in the order of their making, from 1.
	latest uint64
	pins   map[cid.Cid]uint64
	// dropped is the last pin for which there was no room, or 0.
	dropped uint64
}

func (r *Recent) note(root cid.Cid) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.latest++
	if r.pins == nil {
		r.pins = map[cid.Cid]uint64{}
	}
	if len(r.pins) < maxRecentPins {
		r.pins[root] = r.latest
	} else {
		r.dropped = r.latest
	}
}

func (r *Recent) list() (roots []cid.Cid, complete bool, through uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.pins)), r.dropped == 0, r.latest
}

func (r *Recent) forget(through uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.pins, func(_ cid.Cid, number uint64) bool { return number <= through })
	if r.dropped <= through {
		r.dropped = 0
	}
}

// Following returns a walk that makes r forget the pins that it covered. That
// happens when the next begins: until then the provider may be storing its keys.
func (r *Recent) Following(walk provider.Walk) provider.Walk {
	var covered uint64
	return func(ctx context.Context, visit visitFunc) error {
		r.forget(covered)
		_, _, through := r.list()
		err := walk(ctx, visit)
		if err == nil || isGap(err) {
			covered = through
		}
		return err
	}
}

// Hand passes on, in batches, what the strategy takes of the recent pins and of
// MFS. Once all is taken, those pins are no longer recent.
func (r *Recent) Hand(ctx context.Context, content Content, strategy config.ProvideStrategy, batchSize int, take func([]multihash.Multihash) error) error {
	s := &selection{Content: content, strategy: strategy &^ config.ProvideStrategyUnique}
	if s.hasAny(config.ProvideStrategyAll) {
		return nil // each block is queued as it is stored
	}
	var batch []multihash.Multihash
	visit := func(key multihash.Multihash) error {
		if batch = append(batch, key); len(batch) < batchSize {
			return nil
		}
		full := batch
		batch = nil
		return take(full)
	}
	roots, complete, through := r.list()
	var err error
	if complete {
		err = s.walkRecent(ctx, roots, visit)
	} else {
		err = s.walk(ctx, visit)
	}
	// What lies behind a gap is not yielded by the provider's own walk either.
	if err != nil && !isGap(err) {
		return err
	}
	if err := take(batch); err != nil {
		return err
	}
	r.forget(through)
	return nil
}

func isGap(err error) bool {
	_, gap := errors.AsType[gapError](err)
	return gap
}

// walkRecent reads all of MFS, which gains blocks even while its root stays the same.
func (s *selection) walkRecent(ctx context.Context, roots []cid.Cid, visit visitFunc) error {
	if _, err := s.walkThosePinned(ctx, roots, visit); err != nil {
		return err
	}
	if s.hasAny(config.ProvideStrategyPinned | config.ProvideStrategyRoots) {
		for _, root := range roots {
			_, direct, err := s.Pinner.IsPinnedWithType(ctx, root, pin.Direct)
			if direct && err == nil {
				err = visitCID(visit)(root)
			}
			if err != nil {
				return err
			}
		}
	}
	if !s.hasAny(config.ProvideStrategyMFS) {
		return nil
	}
	dags, err := s.newDAGWalk(visit)
	if err != nil {
		return err
	}
	return s.walkMFS(ctx, dags)
}
