package index

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"
	"github.com/multiformats/go-multihash"

	"herald/internal/checksum"
	"herald/internal/signal"
)

var log = logging.Logger("herald/provider")

// ErrClosed is returned for keys offered after Close.
var ErrClosed = errors.New("the provider is closed")

// Options set up an Index.
type Options struct {
	Destinations []Destination
	// Strategies are distinct names, the default first. There is at least one.
	Strategies []string
	// Transient has the keys that are kept from now on expire like those
	// announced once. It is for a provider that does not reprovide.
	Transient bool
	// Inspect leaves the strategies as they are stored, and allows no Walk. With
	// nil Destinations, it opens each that has stored progress.
	Inspect bool
	// Identity, if set, voids the progress that was made under another.
	Identity string
	// Discard forgets the keys, queue and progress of earlier runs.
	Discard bool
	// Now reads the wall clock.
	Now func() time.Time
}

// Destination names a cursor, and its place in Options.Strategies.
type Destination struct {
	ID       string
	Strategy int
}

// Index is the key index with its journal and cursors.
type Index struct {
	Clock Clock

	ds        datastore.Batching
	journal   journal
	cursors   []*Cursor
	lastRunID atomic.Uint64
	accepted  atomic.Uint64

	// strategies has the strategy of each view, and audiences the views of each strategy.
	strategies        []int
	audiences         []Audience
	strategyUnknown   bool
	exceptionsAllowed atomic.Bool

	ctx        context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
	ready      chan struct{}
	changed    signal.Broadcast
	flushDue   signal.Flag
	indexDue   signal.Flag
	upkeepDue  signal.Flag
	rebuildDue signal.Flag
	saveMu     signal.Mutex // orders the writes of progress

	// writeMu is held, through I/O, by whatever changes the index.
	writeMu     signal.Mutex
	journalNext atomic.Uint64
	closing     bool

	// mu is never held through I/O. The first three fields are written under
	// both locks, so either is enough to read them.
	mu         sync.Mutex
	manifest   manifest
	runs       []*run
	resets     int
	obsolete   []uint64
	adoptedNow bool
	discarded  bool
	damage     error
	failing    [tasks]error
}

// Open loads a store. Counting its queues goes on in the background; see Ready.
func Open(ctx context.Context, ds datastore.Batching, options Options) (*Index, error) {
	x := &Index{
		ds: ds, journal: journal{ds: ds, flushMu: signal.NewMutex()}, ready: make(chan struct{}),
		flushDue: signal.NewFlag(), indexDue: signal.NewFlag(), upkeepDue: signal.NewFlag(), rebuildDue: signal.NewFlag(),
		saveMu: signal.NewMutex(), writeMu: signal.NewMutex(),
	}
	x.Clock.wall, x.Clock.jumped = options.Now, x.upkeepDue.Raise
	if err := x.claimVersion(ctx); err != nil {
		return nil, err
	}
	if err := x.recover(ctx, options); err != nil {
		return nil, fmt.Errorf("opening the provider's store: %w", err)
	}
	x.ctx, x.stop = context.WithCancel(context.Background())
	x.background.Go(x.flushLoop)
	x.background.Go(x.indexLoop)
	x.background.Go(x.upkeepLoop)
	return x, nil
}

func (x *Index) recover(ctx context.Context, options Options) error {
	if err := x.Clock.load(ctx, x.ds); err != nil {
		return err
	}
	err := x.load(ctx)
	if errors.Is(err, checksum.ErrDamaged) {
		err = x.setAside(ctx, err)
	}
	if err != nil {
		return err
	}
	if err := x.findObsolete(ctx); err != nil {
		return err
	}
	if options.Discard {
		if err := x.discard(ctx); err != nil {
			return err
		}
	}
	chunks, err := listNumbers(ctx, x.ds, journalPrefix)
	if err != nil {
		return err
	}
	if len(chunks) > 0 {
		x.journalNext.Store(chunks[0])
		x.journal.end.Store(chunks[len(chunks)-1] + 1)
	}
	if err := x.loadCursors(ctx, options); err != nil || options.Inspect {
		return err
	}
	return x.openViews(ctx, options, len(chunks) > 0)
}

func (x *Index) loadCursors(ctx context.Context, options Options) error {
	prefixes, err := x.cursorPrefixes(ctx, options)
	if err != nil {
		return err
	}
	for _, prefix := range prefixes {
		cursor, err := x.loadCursor(ctx, prefix, options.Identity)
		if err != nil {
			return err
		}
		x.cursors = append(x.cursors, cursor)
	}
	return nil
}

// Cursors returns the cursors in the order of Options.Destinations.
func (x *Index) Cursors() []*Cursor { return x.cursors }

// Ready is closed once the queues are counted. No Claim may come before.
func (x *Index) Ready() <-chan struct{} { return x.ready }

// Changed is closed at the next change of the index.
func (x *Index) Changed() <-chan struct{} { return x.changed.Next() }

// RebuildDue fires when keys were lost to damage or a full disk, and a walk should follow.
func (x *Index) RebuildDue() <-chan struct{} { return x.rebuildDue }

// ValidateKey refuses what no DHT server would take.
func ValidateKey(key multihash.Multihash) error {
	if len(key) == 0 || len(key) > MaxKeyLength {
		return fmt.Errorf("a multihash of %d bytes cannot be announced: the limit is 1 to %d", len(key), MaxKeyLength)
	}
	return nil
}

// Add accepts keys for an audience, which are durable after flushDelay or Sync. A bad key is
// reported, and costs the others nothing.
func (x *Index) Add(op Op, audience Audience, keys []multihash.Multihash) error {
	if audience == 0 {
		return nil
	} else if audience != Everyone {
		if err := x.allowExceptions(x.ctx); err != nil {
			return err
		}
	}
	var refused error
	bad := func(key multihash.Multihash) bool { return ValidateKey(key) != nil }
	if i := slices.IndexFunc(keys, bad); i >= 0 {
		refused = ValidateKey(keys[i])
		keys = slices.DeleteFunc(slices.Clone(keys), bad)
	}
	x.accepted.Add(1)
	defer x.flushDue.Raise()
	return errors.Join(x.journal.append(x.ctx, op, audience, keys), refused)
}

// Sync makes the accepted keys durable.
func (x *Index) Sync(ctx context.Context) error {
	defer x.indexDue.Raise()
	err := x.journal.flush(ctx)
	// Kubo only logs a refusal, so the blocks are stored and a walk finds them.
	if err == nil && x.journal.overflowed.Swap(false) {
		x.rebuildDue.Raise()
	}
	return err
}

// Drain returns when the keys accepted so far are in the index.
func (x *Index) Drain(ctx context.Context) error {
	if err := x.Sync(ctx); err != nil {
		return err
	}
	select {
	case <-x.ready:
	case <-ctx.Done():
		return ctx.Err()
	case <-x.ctx.Done():
		return ErrClosed
	}
	for end, more := x.journal.end.Load(), true; more; {
		var err error
		if more, err = x.indexJournal(ctx, end); err != nil {
			return err
		}
	}
	return nil
}

// SaveProgress makes all progress durable now.
func (x *Index) SaveProgress(ctx context.Context) error {
	x.saveMu.Lock()
	defer x.saveMu.Unlock()
	errs := []error{x.Clock.save(ctx, x.ds)}
	for _, cursor := range x.cursors {
		errs = append(errs, cursor.save(ctx))
	}
	return errors.Join(errs...)
}

// SyncIndex makes the present state of the index durable. That is otherwise left
// to the next sync, since the journal and the walks can bring it back.
func (x *Index) SyncIndex(ctx context.Context) error { return x.ds.Sync(ctx, manifestKey) }

// Summary describes the index.
type Summary struct {
	Seq, Removed uint64
	Bytes        int64
	// Rebuilding is true until a walk has filled a new or reset index.
	Rebuilding bool
	// Discarded is set if the last reset was the one that Options.Discard asked for.
	Discarded bool
	// Changed are the views whose strategy has changed since their last walk.
	Changed Audience
	// StrategyUnknown is set if the store did not say under which it was filled.
	StrategyUnknown bool
	// Failure is why the store cannot write at present, or nil.
	Failure error
}

// Summary does no I/O.
func (x *Index) Summary() Summary {
	x.mu.Lock()
	defer x.mu.Unlock()
	summary := Summary{Seq: x.manifest.Seq, Removed: x.manifest.Removed, Rebuilding: x.manifest.Rebuilding}
	summary.StrategyUnknown, summary.Discarded = x.strategyUnknown, x.discarded
	for i, v := range x.manifest.Views {
		if v.Changed {
			summary.Changed |= 1 << i
		}
	}
	for _, err := range slices.Backward(x.failing[:]) {
		if err != nil {
			summary.Failure = err
		}
	}
	for _, r := range x.runs {
		summary.Bytes += r.bytes
	}
	return summary
}

// Close stores what is buffered. It leaves the datastore open.
func (x *Index) Close() error {
	ctx := context.Background()
	err := x.journal.close(ctx)
	x.stop()
	// Merges start under writeMu, so none can while the others are waited for.
	x.writeMu.Lock()
	x.closing = true
	x.writeMu.Unlock()
	x.background.Wait()
	return errors.Join(err, x.SaveProgress(ctx))
}
