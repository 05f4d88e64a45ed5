package ipni

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"
)

// failuresToReport tells an outage from a passing fault.
const failuresToReport = 3

// A task is what must be done although no key has changed.
type task func(context.Context) error

// repeat runs a task each poll period, and logs once that it keeps failing.
// It is called only while the publisher is opened.
func (p *publisher) repeat(ctx context.Context, do task) {
	failing := new(atomic.Pointer[error])
	p.failing = append(p.failing, failing)
	p.loops.Go(func() {
		ticker := time.NewTicker(p.pollPeriod)
		defer ticker.Stop()
		failures := 0
		for {
			select {
			case <-ticker.C:
			case <-ctx.Done():
				return
			}
			err := do.guarded(ctx)
			if err == nil || ctx.Err() != nil {
				failures = 0
				failing.Store(nil)
			} else if failures++; failures >= failuresToReport && failing.Swap(&err) == nil {
				log.Errorf("%s: %v; it will be tried again", p.name, err)
			}
		}
	})
}

// upkeepFailure returns why indexers may lack what the node has published,
// although no key is waiting.
func (p *publisher) upkeepFailure() error {
	for _, failing := range p.failing {
		if failure := failing.Load(); failure != nil {
			return *failure
		}
	}
	if p.unfetched.Load() {
		return p.errUnfetched()
	}
	return nil
}

func (p *publisher) errUnfetched() error {
	var hint string
	if !anyPublic(p.chain.Addrs()) {
		hint = "; public indexers also refuse a node that has no public address"
	}
	if ads, chunks := p.chain.Unfetched(); ads == 0 && chunks > 0 {
		return fmt.Errorf("an indexer has fetched the advertisements, but not yet %d blocks of their entries%s", chunks, hint)
	}
	return fmt.Errorf("no indexer has fetched the newest advertisement; check that they can reach %s, or set PublicAddrs%s", p.publisherAddrs(), hint)
}

// guarded keeps a panic from ending the node.
func (do task) guarded(ctx context.Context) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error: %v\n%s", cause, debug.Stack())
		}
	}()
	return do(ctx)
}

// announcer announces each new head, and again after a failure.
// During a long Sync it does so each flush interval, so that indexers can begin.
func (p *publisher) announcer(x *indexer) task {
	var last time.Time
	var failure error
	return func(ctx context.Context) error {
		if !p.syncing.Load() || time.Since(last) >= p.flushInterval {
			last, failure = time.Now(), p.announce(ctx, x)
		}
		return failure
	}
}
