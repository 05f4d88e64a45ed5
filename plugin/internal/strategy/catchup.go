package strategy

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider"
)

const (
	// batchSize is the number of keys that are handed over at a time.
	batchSize = 1 << 12
	// pollPeriod is how soon changes are noticed that no command has made, such as
	// those of a FUSE mount.
	pollPeriod = 2 * time.Second
	// leastRest gathers the changes of a burst of commands into one reading.
	leastRest = 100 * time.Millisecond
)

// Run catches up after each change, until ctx ends.
func (t *Tracker) Run(ctx context.Context) {
	if t.parts.pinRoots()|t.parts.mfs == 0 {
		return // each block is handed over as it is stored
	}
	poll := time.NewTicker(pollPeriod)
	defer poll.Stop()
	for failing := false; ; {
		select {
		case <-t.due:
		case <-poll.C:
		case <-ctx.Done():
			return
		}
		began := time.Now()
		err := t.CatchUp(ctx)
		if err != nil && ctx.Err() == nil && !failing {
			log.Errorf("queueing new content: %v; it is tried again", err)
		}
		failing = err != nil
		// Reading MFS locks it, so leave most of the time to the commands that write.
		signal.Sleep(ctx, min(max(leastRest, 4*time.Since(began)), pollPeriod))
	}
}

// Wake has Run catch up now.
func (t *Tracker) Wake() { t.due.Raise() }

// TouchMFS says that a command may have changed MFS, even without flushing it.
func (t *Tracker) TouchMFS() { t.mfsTouched.Store(true) }

// CatchUp hands over what the strategies cover of the pins that have not been read,
// and of what is new in MFS. With nothing new it reads no block.
func (t *Tracker) CatchUp(ctx context.Context) error {
	if err := t.catchingUp.LockContext(ctx); err != nil {
		return err
	}
	defer t.catchingUp.Unlock()
	t.mu.Lock()
	roots := slices.Collect(maps.Keys(t.newPins))
	t.mu.Unlock()
	if _, err := t.readPins(ctx, t.content.Blockstore, roots, branchSet{}); err != nil {
		return err
	}
	return t.catchUpWithMFS(ctx)
}

// Tally counts what a reading handed over, and the repeated branches that it skipped.
type Tally struct{ Keys, Skipped int }

// ReadPins is CatchUp for some pins alone, and does not wait for the others. It reads
// through the caller's view of the blockstore, by which a command shows progress.
func (t *Tracker) ReadPins(ctx context.Context, blocks blockstore.Blockstore, roots []cid.Cid) (Tally, error) {
	return t.readPins(ctx, blocks, roots, newVisited(0, t.bloomFPRate))
}

func (t *Tracker) readPins(ctx context.Context, blocks blockstore.Blockstore, roots []cid.Cid, visited visitedSet) (tally Tally, err error) {
	if len(roots) == 0 || t.parts.pinRoots() == 0 {
		return tally, nil
	}
	t.mu.Lock()
	through := t.pinNumber
	t.mu.Unlock()
	err = t.hand(func(keep *batch) error {
		p := t.newPass(ctx, keep.add)
		p.reader.Blockstore, p.reader.visited = blocks, visited
		for _, root := range roots {
			p.read(pinned{root: root}.name, func(ctx context.Context, r *reader) {
				if found, isPinned, err := r.findPin(ctx, root); err != nil {
					r.unreadable(pinned{root: root}.name(), err)
				} else if isPinned {
					r.readPin(ctx, found)
				}
			})
		}
		tally = Tally{keep.total, p.reader.skipped}
		return t.leaveProblemsToWalk(p)
	})
	if err != nil {
		return tally, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, root := range roots {
		if t.newPins[root] <= through {
			delete(t.newPins, root)
		}
	}
	return tally, nil
}

func (t *Tracker) catchUpWithMFS(ctx context.Context) error {
	if t.parts.mfs == 0 {
		return nil
	}
	flushed, err := t.content.flushedRoot(ctx)
	if err != nil || !t.mfsTouched.Swap(false) && flushed == t.mfsFlushed {
		return err
	}
	var root cid.Cid
	err = t.hand(func(keep *batch) error {
		p := t.newPass(ctx, keep.add)
		root = p.readMFS(&t.mfs, t.mfsRead)
		return t.leaveProblemsToWalk(p)
	})
	if err != nil {
		t.TouchMFS()
		return err
	}
	if t.mfsFlushed = flushed; root.Defined() {
		t.mfsRead = root
	}
	return nil
}

// leaveProblemsToWalk asks for a walk if a pass met problems, since a walk reports
// them and tries them again.
func (t *Tracker) leaveProblemsToWalk(p *pass) error {
	if len(p.problems) > 0 {
		t.Changed()
	}
	return p.err
}

// hand gives the provider the keys that read finds.
func (t *Tracker) hand(read func(*batch) error) error {
	removals := t.removals.Load()
	keep := &batch{provider: t.provider, keys: map[provider.StrategySet][]multihash.Multihash{}}
	err := read(keep)
	for set := range keep.keys {
		if err == nil {
			err = keep.flush(set)
		}
	}
	// The walk for a removal meanwhile may have ended before these keys came.
	if keep.total > 0 && t.removals.Load() != removals {
		t.provider.ContentRemoved()
	}
	return err
}

// batch gathers keys by the strategies that cover them.
type batch struct {
	provider Provider
	keys     map[provider.StrategySet][]multihash.Multihash
	total    int
}

func (b *batch) add(key multihash.Multihash, set provider.StrategySet) error {
	if provider.ValidateKey(key) != nil {
		return nil //nolint:nilerr // a walk counts and logs these
	}
	b.total++
	if b.keys[set] = append(b.keys[set], key); len(b.keys[set]) < batchSize {
		return nil
	}
	return b.flush(set)
}

func (b *batch) flush(set provider.StrategySet) error {
	keys := b.keys[set]
	delete(b.keys, set)
	return b.provider.Keep(set, keys...)
}
