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

// Options set up a Store.
type Options struct {
	// Cursors are the IDs of the destinations.
	Cursors []string
	// AllCursors opens those of every destination that has stored progress instead.
	AllCursors bool
	// Identity, if set, voids the progress that was made under another.
	Identity string
	// Discard forgets the keys, queue and progress of earlier runs.
	Discard bool
	Now     func() time.Time
}

// Store is the key index with its journal and cursors.
type Store struct {
	ds        datastore.Batching
	now       func() time.Time
	journal   journal
	cursors   []*Cursor
	lastRunID atomic.Uint64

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
	journalNext uint64
	closing     bool

	// mu is never held through I/O. The first three fields are written under
	// both locks, so either is enough to read them.
	mu       sync.Mutex
	manifest manifest
	runs     []*run
	resets   int
	garbage  []uint64
	damage   error
	failing  [tasks]error
}

// Open loads a store. Counting its queues goes on in the background; see Ready.
func Open(ctx context.Context, ds datastore.Batching, options Options) (*Store, error) {
	if err := claimVersion(ctx, ds); err != nil {
		return nil, err
	}
	s := &Store{
		ds: ds, now: options.Now, journal: journal{ds: ds}, ready: make(chan struct{}),
		flushDue: signal.NewFlag(), indexDue: signal.NewFlag(), upkeepDue: signal.NewFlag(), rebuildDue: signal.NewFlag(),
		saveMu: signal.NewMutex(), writeMu: signal.NewMutex(),
	}
	if err := s.recover(ctx, options); err != nil {
		return nil, fmt.Errorf("opening the provider's store: %w", err)
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.background.Go(s.flushLoop)
	s.background.Go(s.indexLoop)
	s.background.Go(s.upkeepLoop)
	return s, nil
}

func (s *Store) recover(ctx context.Context, options Options) error {
	err := s.load(ctx)
	if errors.Is(err, checksum.ErrDamaged) {
		err = s.setAside(ctx, err)
	}
	if err != nil {
		return err
	}
	if err := s.findScrap(ctx); err != nil {
		return err
	}
	if options.Discard {
		if err := s.discard(ctx); err != nil {
			return err
		}
	}
	chunks, err := listNumbers(ctx, s.ds, journalPrefix)
	if err != nil {
		return err
	}
	if len(chunks) > 0 {
		s.journalNext = chunks[0]
		s.journal.end.Store(chunks[len(chunks)-1] + 1)
	}
	prefixes, err := s.cursorPrefixes(ctx, options)
	if err != nil {
		return err
	}
	for _, prefix := range prefixes {
		cursor, err := s.loadCursor(ctx, prefix)
		if err != nil {
			return err
		}
		if options.Identity != "" {
			cursor.bind(options.Identity)
		}
		s.cursors = append(s.cursors, cursor)
	}
	return nil
}

// Cursors returns the cursors in the order of Options.Cursors.
func (s *Store) Cursors() []*Cursor { return s.cursors }

// Ready is closed once the queues are counted. No Claim may come before.
func (s *Store) Ready() <-chan struct{} { return s.ready }

// Changed is closed at the next change of the index or of any progress.
func (s *Store) Changed() <-chan struct{} { return s.changed.Next() }

// RebuildDue fires when keys were lost to damage or a full disk, and a walk should follow.
func (s *Store) RebuildDue() <-chan struct{} { return s.rebuildDue }

// ValidateKey refuses what no DHT server would take.
func ValidateKey(key multihash.Multihash) error {
	if len(key) == 0 || len(key) > MaxKeyLength {
		return fmt.Errorf("a multihash of %d bytes cannot be announced: the limit is 1 to %d", len(key), MaxKeyLength)
	}
	return nil
}

// Add accepts keys, which are durable after flushDelay or Sync. A bad key is
// reported, and costs the others nothing.
func (s *Store) Add(op Op, keys []multihash.Multihash) error {
	var refused error
	bad := func(key multihash.Multihash) bool { return ValidateKey(key) != nil }
	if i := slices.IndexFunc(keys, bad); i >= 0 {
		refused = ValidateKey(keys[i])
		keys = slices.DeleteFunc(slices.Clone(keys), bad)
	}
	defer s.flushDue.Raise()
	return errors.Join(s.journal.append(s.ctx, op, keys), refused)
}

// Sync makes the accepted keys durable.
func (s *Store) Sync(ctx context.Context) error {
	defer s.indexDue.Raise()
	err := s.journal.flush(ctx)
	// Kubo only logs a refusal, so the blocks are stored and a walk finds them.
	if err == nil && s.journal.overflowed.Swap(false) {
		s.rebuildDue.Raise()
	}
	return err
}

// Drain returns when the keys accepted so far are in the index.
func (s *Store) Drain(ctx context.Context) error {
	if err := s.Sync(ctx); err != nil {
		return err
	}
	select {
	case <-s.ready:
	case <-ctx.Done():
		return ctx.Err()
	case <-s.ctx.Done():
		return ErrClosed
	}
	for end, more := s.journal.end.Load(), true; more; {
		var err error
		if more, err = s.indexJournal(ctx, end); err != nil {
			return err
		}
	}
	return nil
}

// SaveProgress makes all progress durable now.
func (s *Store) SaveProgress(ctx context.Context) error {
	s.saveMu.Lock()
	defer s.saveMu.Unlock()
	var errs []error
	for _, cursor := range s.cursors {
		errs = append(errs, cursor.save(ctx))
	}
	return errors.Join(errs...)
}

// Summary describes the index.
type Summary struct {
	Stamp, Removed uint64
	Bytes          int64
	// Rebuilding is true until a walk has filled a new or reset index.
	Rebuilding bool
	// Failure is why the store cannot write at present, or nil.
	Failure error
}

// Summary does no I/O.
func (s *Store) Summary() Summary {
	s.mu.Lock()
	defer s.mu.Unlock()
	summary := Summary{Stamp: s.manifest.Stamp, Removed: s.manifest.Removed, Rebuilding: s.manifest.Rebuilding}
	for _, err := range slices.Backward(s.failing[:]) {
		if err != nil {
			summary.Failure = err
		}
	}
	for _, r := range s.runs {
		summary.Bytes += r.bytes
	}
	return summary
}

// Close stores what is buffered. It leaves the datastore open.
func (s *Store) Close() error {
	ctx := context.Background()
	err := s.journal.close(ctx)
	s.stop()
	// Merges start under writeMu, so none can while the others are waited for.
	s.writeMu.Lock()
	s.closing = true
	s.writeMu.Unlock()
	s.background.Wait()
	return errors.Join(err, s.SaveProgress(ctx))
}
