package strategy

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/dag/walker"
	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"
	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/plugin/internal/denylist"
	"herald/provider"
)

// kuboLog is where Kubo reports on a walk under +unique, and so where scripts look.
var kuboLog = logging.Logger("provider")

var log = logging.Logger("herald")

// maxRemembered bounds the new pins, and the missing blocks, that a Tracker holds
// in memory. Past it, a walk takes their place.
const maxRemembered = 1 << 16

// walkPoll is how often AwaitWalk looks.
const walkPoll = 20 * time.Millisecond

// Provider is what a Tracker needs of provider.Provider.
type Provider interface {
	Keep(set provider.StrategySet, keys ...multihash.Multihash) error
	ContentRemoved()
	RefreshSchedule() error
	Health() provider.Health
}

// Tracker keeps a provider's keys equal to what its strategies cover. It gives the
// provider its walks, and between walks hands over what has been stored, pinned or
// put into MFS. It stores nothing, since every start begins with a walk.
type Tracker struct {
	provider Provider
	parts    parts
	denylist *denylist.List
	// bloomFPRate is 0 unless a strategy has +unique.
	bloomFPRate uint
	// content is set by Attach.
	content Content
	mfs     mfsRoots
	// lastVisited sizes the next walk's Bloom filter.
	lastVisited atomic.Uint64

	due signal.Flag
	// catchingUp guards the MFS root that was last read, and the flushed one then.
	catchingUp          signal.Mutex
	mfsRead, mfsFlushed cid.Cid
	mfsTouched          atomic.Bool
	// removals counts the changes that may have taken blocks out of a strategy.
	removals atomic.Uint64
	// gains counts the changes that only a walk can find. begun and walked are its
	// values at the start of the latest walk, and of the latest that has ended.
	gains, begun, walked atomic.Uint64
	// troubled is set if that walk passed over something.
	troubled atomic.Bool
	// routine is set if the latest walk began with nothing left for it to find.
	routine atomic.Bool
	// lastWalk is the provider's last whole walk, as of the latest one's start.
	lastWalk time.Time

	mu sync.Mutex
	// newPins have not been read yet. Each has the number of its making.
	newPins   map[cid.Cid]uint64
	pinNumber uint64
	// missing are the multihashes that pins and MFS link to and the node lacks.
	missing map[string]struct{}
}

// Options sets up a Tracker.
type Options struct {
	// Strategies are those of provider.Strategies, in the same order.
	Strategies  []config.ProvideStrategy
	BloomFPRate uint
	Denylist    *denylist.List
}

// NewTracker returns a tracker that can watch a blockstore and a pinner at once.
// All else needs Attach.
func NewTracker(p Provider, options Options) *Tracker {
	t := &Tracker{
		provider: p, parts: partsOf(options.Strategies), denylist: options.Denylist, bloomFPRate: options.BloomFPRate,
		due: signal.NewFlag(), catchingUp: signal.NewMutex(),
		newPins: map[cid.Cid]uint64{}, missing: map[string]struct{}{},
	}
	t.mfs.reading, t.mfs.changed = signal.NewMutex(), t.mfsChanged
	t.gains.Store(1)
	return t
}

// Attach gives the tracker what the node holds, and returns the provider's sources.
func (t *Tracker) Attach(ctx context.Context, content Content) provider.Sources {
	t.content = content
	if t.parts.mfs != 0 {
		// What MFS holds now is the first walk's business.
		t.mfsFlushed, _ = content.flushedRoot(ctx)
		t.mfsRead = t.mfsFlushed
	}
	return provider.Sources{Select: t.walk, SelectRoots: t.walkRoots, Stored: content.Stored, EveryBlock: t.parts.all}
}

// ForRoot returns the strategies that cover a stored block by being pinned, or in MFS.
func (t *Tracker) ForRoot(isPinned, inMFS bool) provider.StrategySet {
	set := t.parts.all
	if isPinned {
		set |= t.parts.pinRoots()
	}
	if inMFS {
		set |= t.parts.mfs
	}
	return set
}

// newPass returns a pass that leaves out denied blocks and notes missing ones.
func (t *Tracker) newPass(ctx context.Context, visit func(multihash.Multihash, provider.StrategySet) error) *pass {
	p := newPass(ctx, t.content, t.parts, func(block covered) error {
		if key := block.id.Hash(); t.denylist.Key(key) == nil {
			return visit(key, block.set)
		}
		return nil
	})
	p.reader.lacks = t.noteMissing
	return p
}

func (t *Tracker) walk(ctx context.Context, visit func(multihash.Multihash, provider.StrategySet) error) error {
	gains := t.gains.Load()
	// The provider may read the strategies twice in one walk, and stores nothing in between.
	last := t.provider.Health().LastWalk
	again := last.Equal(t.lastWalk)
	t.lastWalk = last
	t.routine.Store(t.isWalked() && (!again || t.routine.Load()))
	t.begun.Store(gains)
	t.mu.Lock()
	clear(t.missing) // this walk finds those that still are
	t.mu.Unlock()

	var visits atomic.Int64
	p := t.newPass(ctx, func(key multihash.Multihash, set provider.StrategySet) error {
		visits.Add(1)
		return visit(key, set)
	})
	p.reader.visited = newVisited(max(t.lastVisited.Load(), walker.DefaultBloomInitialCapacity*2/3), t.bloomFPRate)
	p.readBlocks()
	p.readPins()
	p.readMFS(&t.mfs, cid.Undef)
	if p.err == nil {
		t.lastVisited.Store(p.reader.visited.count())
		if t.bloomFPRate != 0 {
			kuboLog.Infow("unique reprovide cycle finished", "providedCIDs", visits.Load(), "skippedBranches", p.reader.skipped)
		}
	}
	t.troubled.Store(p.result() != nil)
	t.walked.Store(gains)
	return p.result()
}

func (t *Tracker) walkRoots(ctx context.Context, visit func(multihash.Multihash, provider.StrategySet) error) error {
	p := t.newPass(ctx, visit)
	p.readRoots()
	return p.result()
}

// Settled reports whether CatchUp gives the provider all that its strategies
// cover. Otherwise a walk has yet to find some of it.
func (t *Tracker) Settled() bool {
	// In this order, a walk that ends meanwhile is either seen or has been stored.
	return t.isWalked() && (t.routine.Load() || !t.provider.Health().Walking)
}

func (t *Tracker) isWalked() bool { return t.walked.Load() == t.gains.Load() && !t.troubled.Load() }

// AwaitWalk returns once a walk has read the changes that only a walk can find.
// With none it returns at once. The first walk is left to the provider's Wait.
func (t *Tracker) AwaitWalk(ctx context.Context) error {
	gains := t.gains.Load()
	if t.walked.Load() >= gains || gains == 1 || t.begun.Load() == 0 {
		return nil
	}
	if t.begun.Load() < gains {
		if err := t.provider.RefreshSchedule(); err != nil {
			return err
		}
	}
	for t.walked.Load() < gains || t.provider.Health().Walking {
		if !signal.Sleep(ctx, walkPoll) {
			return fmt.Errorf("a walk of the provide strategy has not ended: %w", context.Cause(ctx))
		}
		if t.begun.Load() > gains && t.walked.Load() >= gains {
			break // the walk under way is a later one
		}
	}
	return nil
}

// Seek hands over those of the keys that a strategy covers, ahead of the walk that
// would find them. It can take as long as that walk.
func (t *Tracker) Seek(ctx context.Context, keys []multihash.Multihash) error {
	return t.hand(func(keep *batch) error {
		found, err := t.content.seek(ctx, t.parts, &t.mfs, keys)
		for key, set := range found {
			if set != 0 && err == nil {
				err = keep.add(multihash.Multihash(key), set)
			}
		}
		return err
	})
}

// Removed asks for a walk soon, because the strategies may have lost blocks.
func (t *Tracker) Removed() {
	t.removals.Add(1)
	t.provider.ContentRemoved()
}

// Changed asks for a walk soon, because they may have gained some too.
func (t *Tracker) Changed() {
	t.gains.Add(1)
	t.Removed()
}

// mfsChanged asks for a walk, since each change drops at least the old root.
func (t *Tracker) mfsChanged() {
	t.mfsTouched.Store(true)
	t.Removed()
}

func (t *Tracker) noteMissing(ctx context.Context, id cid.Cid, cause error) {
	t.mu.Lock()
	if len(t.missing) < maxRemembered {
		t.missing[string(id.Hash())] = struct{}{}
	}
	t.mu.Unlock()
	if errors.Is(cause, errDamaged) {
		return
	}
	// It may have been stored between the read and the note.
	if has, _ := t.content.Blockstore.Has(ctx, id); has && t.content.held(ctx, id, t.content.checkFile) == nil {
		t.Changed()
	}
}
