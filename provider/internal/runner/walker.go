package runner

import (
	"context"
	"errors"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/internal/checksum"
	"herald/internal/signal"
	"herald/provider/internal/index"
	"herald/provider/internal/progress"
	"herald/provider/internal/scheduler"
)

// Source is what the node holds. Its functions do not panic.
type Source struct {
	// Walk visits each covered key with the set of its strategies. It may be nil.
	Walk func(context.Context, func(key multihash.Multihash, strategies uint64) error) error
	// Whole reports whether a walk that returned an error still visited every key.
	Whole func(error) bool
	// Gone reports whether a key's block is known not to be served.
	Gone func(context.Context, multihash.Multihash) bool
	// EveryBlock has the strategies that cover all stored blocks.
	EveryBlock uint64
}

// WalkConfig sets up a Walker.
type WalkConfig struct {
	Interval  time.Duration
	BatchSize int
	// Awaited returns the runners that a key asked for by name has to reach.
	Awaited func() []*Runner
}

// Walker keeps the index in step with the strategies.
type Walker struct {
	config  WalkConfig
	index   *index.Index
	tasks   *Tasks
	runners []*Runner
	wake    signal.Flag
	// lastKey is about when the source last yielded a key, or nil if it is not being read.
	lastKey atomic.Pointer[time.Time]

	mu        sync.Mutex
	plan      *scheduler.Walks
	status    WalkStatus
	walks     bool // the index is filled by walks
	unindexed bool
	removing  bool
	thenSweep bool
}

// WalkStatus is what can be told of the walks.
type WalkStatus struct {
	Walking bool
	// Completed is when the last whole walk of this run ended.
	Completed time.Time
	// Failure is what the last walk returned, and Whole says that it lacked no key.
	Failure error
	Whole   bool
	Next    time.Time
	// Stalled is for how long the running walk has yielded no key, if that is too long.
	Stalled time.Duration
}

// NewWalker returns a walker that walks after Start.
func NewWalker(x *index.Index, tasks *Tasks, config WalkConfig) *Walker {
	return &Walker{
		config: config, index: x, tasks: tasks, wake: signal.NewFlag(),
		plan: scheduler.NewWalks(time.Now(), config.Interval), walks: config.Interval > 0,
	}
}

// Start runs the walks and every runner that was made on this walker.
func (w *Walker) Start(source Source) {
	w.tasks.Go(func() {
		// What an earlier run left in the journal belongs to its queue.
		err := w.index.Drain(w.tasks.Ctx)
		select {
		case <-w.index.Ready():
		case <-w.tasks.Ctx.Done():
			return
		}
		w.mu.Lock()
		w.walks, w.unindexed = w.walks && source.Walk != nil, err != nil
		w.plan.Start(time.Now(), source.Walk != nil)
		w.mu.Unlock()
		for _, r := range w.runners {
			r.Ask(func(_ time.Time, core *scheduler.Scheduler) { core.Start() })
			w.tasks.Go(r.Run)
		}
		w.run(source)
	})
}

// Request asks for a walk now, and if thenSweep is set for a full pass after it.
func (w *Walker) Request(thenSweep bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.thenSweep = w.thenSweep || thenSweep
	w.plan.Request(time.Now())
	w.wake.Raise()
}

// Removed asks for a walk soon.
func (w *Walker) Removed() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.plan.Removed(time.Now()) {
		w.wake.Raise()
	}
}

// Adopted keeps adopted keys back until a walk has shown that they are covered.
func (w *Walker) Adopted() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.plan.Adopted(time.Now())
}

// Status does no I/O.
func (w *Walker) Status() WalkStatus {
	w.mu.Lock()
	defer w.mu.Unlock()
	status := w.status
	status.Next = w.plan.Due()
	if lastKey := w.lastKey.Load(); lastKey != nil {
		status.Stalled = w.plan.Stalled(time.Now(), *lastKey)
	}
	return status
}

// Settled returns the test of whether the strategy has been walked, well or not,
// since the start and since the index was last reset. With removals, it also
// covers a quick walk that removed content has asked for.
func (w *Walker) Settled(removals bool) func() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	awaited := 1
	if removals {
		awaited = w.plan.Await(time.Now())
		w.wake.Raise()
	}
	return func() bool {
		rebuilding := w.index.Summary().Rebuilding
		w.mu.Lock()
		defer w.mu.Unlock()
		failure := w.status.Failure
		givenUp := failure != nil && !w.status.Whole && !errors.Is(failure, index.ErrReset) && !errors.Is(failure, checksum.ErrDamaged)
		return w.plan.Finished() >= awaited && (!w.walks || !rebuilding || givenUp)
	}
}

func (w *Walker) state(cursor *index.Cursor) scheduler.WalkState {
	summary := w.index.Summary()
	w.mu.Lock()
	defer w.mu.Unlock()
	return scheduler.WalkState{
		First:      w.walks && w.plan.Finished() == 0,
		Retried:    w.plan.Finished() > 1,
		Hold:       w.plan.Hold(time.Now(), cursor.In(summary.Changed), summary.StrategyUnknown),
		Unindexed:  w.unindexed,
		Rebuilding: w.walks && summary.Rebuilding,
		Discarded:  summary.Discarded,
		Removing:   w.removing,
	}
}

func (w *Walker) run(source Source) {
	for {
		if wait := time.Until(w.Status().Next); wait <= 0 {
			w.pass(w.tasks.Ctx, source)
		} else {
			select {
			case <-time.After(wait):
			case <-w.wake:
			case <-w.index.RebuildDue():
				w.Request(false)
			case <-w.tasks.Ctx.Done():
			}
		}
		if w.tasks.Ctx.Err() != nil {
			return
		}
	}
}

func (w *Walker) pass(ctx context.Context, source Source) {
	changed := w.index.Summary().Changed != 0
	w.mu.Lock()
	walking, thenSweep := w.plan.Begin(time.Now(), changed), w.thenSweep
	w.status.Walking, w.thenSweep = walking, false
	w.mu.Unlock()

	var walked, err error
	if walking {
		walked, err = w.reconcile(ctx, source)
	}
	if err == nil && !w.walks {
		w.beginRemoving()
		err = w.index.Expire(ctx, w.needed(ctx, source))
	}
	if ctx.Err() != nil {
		return
	}
	whole := err == nil && (walked == nil || source.Whole(walked))
	if err == nil {
		err = walked
	}
	w.end(err, whole)
	for _, r := range w.runners {
		r.Tell(func(_ time.Time, core *scheduler.Scheduler) {
			if thenSweep {
				core.SweepAll()
			}
		})
	}
}

func (w *Walker) end(err error, whole bool) {
	now := w.index.Clock.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	switch former := w.status.Failure; {
	case err == nil || former != nil && whole == w.status.Whole:
	case whole:
		log.Errorf("the walk of the provide strategy met a problem: %v", err)
	default:
		log.Errorf("the walk of the provide strategy failed, so keys may be missing and only deleted blocks were removed; it will be tried again: %v", err)
	}
	if whole && w.status.Walking {
		w.status.Completed = now
	}
	w.status.Walking, w.status.Failure, w.status.Whole, w.removing = false, err, whole, false
	w.plan.End(time.Now(), whole)
}

func (w *Walker) beginRemoving() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.removing = true
}

// reconcile returns the error of the source's walk, and that of the index.
func (w *Walker) reconcile(ctx context.Context, source Source) (walked, err error) {
	walk, err := w.index.BeginWalk(ctx, w.config.BatchSize)
	if err != nil {
		return nil, err
	}
	defer walk.End()
	// Only a listing of all blocks has no repeats, and is cheap to go through twice.
	if source.EveryBlock != 0 {
		err = walk.Summarize(ctx, bits.TrailingZeros64(source.EveryBlock))
	}
	for again := true; again && err == nil; again = walk.Differs() {
		walked, err = w.stream(ctx, source, walk)
	}
	if err != nil {
		return nil, err
	}
	whole := walked == nil || source.Whole(walked)
	w.beginRemoving()
	return walked, walk.Finish(ctx, index.Ending{
		Whole: whole,
		Gone: func(key multihash.Multihash, strategy int) bool {
			// A listing of all blocks can end early without a word, but each can be asked for.
			return whole && source.EveryBlock&(1<<strategy) == 0 || source.Gone(ctx, key)
		},
		Needed: w.needed(ctx, source),
	})
}

// stream gives the source's keys to a walk of the index.
func (w *Walker) stream(ctx context.Context, source Source, walk *index.Walk) (walked, err error) {
	var mu sync.Mutex // a source may visit from several goroutines
	var visited, invalid int
	w.lastKey.Store(new(time.Now()))
	defer w.lastKey.Store(nil)
	walked = source.Walk(ctx, func(key multihash.Multihash, strategies uint64) error {
		mu.Lock()
		defer mu.Unlock()
		if visited++; visited < 64 || visited%64 == 0 {
			w.lastKey.Store(new(time.Now()))
		}
		if index.ValidateKey(key) != nil {
			invalid++
		} else if err == nil { // kept here, in case the source swallows it
			err = walk.Add(ctx, key, w.index.Audience(strategies))
		}
		return err
	})
	if invalid > 0 {
		log.Warnf("%d keys of the strategy cannot be announced: a multihash must be 1 to %d bytes long", invalid, index.MaxKeyLength)
	}
	return walked, errors.Join(err, ctx.Err())
}

// needed returns the test of whether a key that goes out only once must stay. It
// stays as long as its records, so that its status can be told and an optional
// destination can catch up.
func (w *Walker) needed(ctx context.Context, source Source) func(*index.Entry) bool {
	now, awaited := w.index.Clock.Now(), w.config.Awaited()
	var stored []*progress.Destination
	for _, r := range awaited {
		stored = append(stored, r.Cursor.Progress())
	}
	return func(e *index.Entry) bool {
		needed := scheduler.Recent(now, e.Newest())
		for i, r := range awaited {
			standing := r.Cursor.Standing(e)
			needed = needed || standing.Live() && standing.Seq > stored[i].Regions[e.Position.Region()].Delivered
		}
		return needed && !source.Gone(ctx, e.Hash)
	}
}
