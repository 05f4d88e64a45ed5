package provider

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/internal/checksum"
	"herald/internal/signal"
	"herald/provider/internal/index"
)

const (
	// defaultLifetime is how long the Amino DHT keeps a record. Keys announced
	// once stay in the index as long, so that their status can be told and an
	// optional destination can catch up.
	defaultLifetime = 48 * time.Hour
	// expiryPeriod is how often those keys are cleared out when nothing is walked.
	expiryPeriod = 12 * time.Hour
	// firstWalkRetry is the pause after a failed walk. It doubles up to the interval.
	firstWalkRetry = time.Minute
)

// walker reconciles the index with the strategy.
type walker struct {
	p   *Provider
	due signal.Flag
	// first is set when the first walk has ended, well or not.
	first atomic.Bool
	// removing is set while keys leave the index, which they do in steps.
	removing atomic.Bool

	mu        sync.Mutex
	thenSweep bool
	enabled   bool
	walking   bool
	completed time.Time
	failure   error
}

func newWalker(p *Provider) *walker {
	return &walker{p: p, due: signal.NewFlag(), enabled: p.config.Interval > 0}
}

func (w *walker) endedFirst() bool { return w.first.Load() }

func (w *walker) request(thenSweep bool) {
	w.mu.Lock()
	w.thenSweep = w.thenSweep || thenSweep
	w.mu.Unlock()
	w.due.Raise()
}

func (w *walker) run(strategy Walk) {
	p, period := w.p, w.p.config.Interval
	if period == 0 || strategy == nil {
		strategy, period = nil, expiryPeriod
		w.mu.Lock()
		w.enabled = false
		w.mu.Unlock()
	}
	for retry := firstWalkRetry; ; {
		began := time.Now()
		err := w.pass(strategy)
		w.first.Store(true)
		// Walks take at most half of the time, however long one is.
		pause := max(period-time.Since(began), min(period, time.Since(began)))
		if err == nil {
			retry = firstWalkRetry
		} else {
			pause, retry = min(retry, period), min(2*retry, period)
		}
		select {
		case <-time.After(pause):
		case <-w.due:
		case <-p.store.RebuildDue():
		case <-p.ctx.Done():
			return
		}
	}
}

func (w *walker) pass(strategy Walk) (err error) {
	p := w.p
	w.mu.Lock()
	thenSweep := w.thenSweep
	w.thenSweep, w.walking = false, strategy != nil
	w.mu.Unlock()

	if strategy == nil {
		w.removing.Store(true)
		err = p.store.Expire(p.ctx, p.spare())
	} else {
		err = w.reconcile(p.ctx, strategy)
	}
	w.removing.Store(false)
	if p.ctx.Err() != nil {
		return err
	}

	w.mu.Lock()
	if err != nil && w.failure == nil {
		log.Errorf("the walk of the provide strategy failed, so nothing was removed and keys may be missing; it will be tried again: %v", err)
	}
	w.walking, w.failure = false, err
	if err == nil && strategy != nil {
		w.completed = p.now()
	}
	w.mu.Unlock()
	for _, d := range p.drivers {
		if thenSweep {
			d.sweepAll()
		}
		d.wake.Raise()
	}
	return err
}

func (w *walker) reconcile(ctx context.Context, strategy Walk) error {
	walk, err := w.p.store.BeginWalk(ctx, w.p.config.WalkBatchSize)
	if err != nil {
		return err
	}
	defer walk.End()
	var mu sync.Mutex // a Walk may visit from several goroutines
	var refused int
	var stored error // kept here, in case the Walk swallows it
	walked := guard(func() error {
		return strategy(ctx, func(key multihash.Multihash) error {
			mu.Lock()
			defer mu.Unlock()
			if index.ValidateKey(key) != nil {
				refused++
			} else if stored == nil {
				stored = walk.Add(ctx, key)
			}
			return stored
		})
	})
	if refused > 0 {
		log.Warnf("%d keys of the strategy cannot be announced: a multihash must be 1 to %d bytes long", refused, index.MaxKeyLength)
	}
	switch {
	case stored != nil:
		return stored
	case ctx.Err() != nil:
		return ctx.Err()
	case walked != nil:
		return errors.Join(walked, walk.Flush(ctx))
	}
	w.removing.Store(true)
	return walk.Complete(ctx, w.p.spare())
}

// spare returns the test of whether a key asked for by name is still needed.
func (p *Provider) spare() func(index.Entry) bool {
	now := p.now()
	drivers := p.awaitedDrivers()
	var states []*index.State
	for _, d := range drivers {
		states = append(states, d.cursor.State())
	}
	return func(e index.Entry) bool {
		var delivered time.Time
		for _, state := range states {
			r := &state.Regions[e.Position.Region()]
			if e.Stamp > r.Delivered {
				return true
			}
			delivered = later(delivered, r.DeliveredAt)
		}
		asked := index.StampTime(e.Stamp)
		if asked.After(now) { // stamps never go back, though the clock did
			asked = delivered
		}
		return now.Sub(asked) < defaultLifetime
	}
}

// rebuilding reports whether the index is known to lack keys that a walk will bring.
func (w *walker) rebuilding() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.enabled && w.p.store.Summary().Rebuilding
}

// failedToRebuild reports whether the strategy cannot be walked at present.
func (w *walker) failedToRebuild() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.failure != nil && !errors.Is(w.failure, index.ErrReset) && !errors.Is(w.failure, checksum.ErrDamaged)
}
