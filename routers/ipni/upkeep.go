package ipni

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"time"
)

// failuresToReport tells an outage from a hiccup.
const failuresToReport = 3

// A chore is what must be done although no key has changed.
type chore func(context.Context) error

// repeat runs a chore each poll period, and logs once that it keeps failing.
// It is called only while the publisher is opened.
func (p *publisher) repeat(ctx context.Context, do chore) {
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

// trouble returns why indexers may lack what the node has published, although no
// key is waiting.
func (p *publisher) trouble() error {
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
	return fmt.Errorf("no indexer has fetched the newest advertisement in %s; check that they can reach %s, or set PublicAddrs",
		p.fetchPatience, p.publisherAddrs())
}

// guarded keeps a panic from ending the node.
func (do chore) guarded(ctx context.Context) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error: %v\n%s", cause, debug.Stack())
		}
	}()
	return do(ctx)
}

// announcer announces at start, after a failure and when addresses change.
// During a long Sync it does so each flush interval, so that indexers can begin.
func (p *publisher) announcer(x *indexer) chore {
	var last time.Time
	var failure error
	return func(ctx context.Context) error {
		if !p.syncing.Load() || time.Since(last) >= p.flushInterval {
			last, failure = time.Now(), x.tell(ctx, p.announcement)
		}
		return failure
	}
}

// addressKeeper advertises new addresses once they have held for a poll, and at
// most once a flush interval: every advertisement stays in the chain for good.
func (p *publisher) addressKeeper() chore {
	var seen []string
	var last time.Time
	return func(ctx context.Context) error {
		before := seen
		if seen = p.contentAddrs(); !slices.Equal(before, seen) || time.Since(last) < p.flushInterval {
			return nil
		}
		added, err := p.chain.UpdateAddrs(ctx)
		if err != nil {
			return fmt.Errorf("cannot advertise the node's new addresses: %w", err)
		}
		if added {
			last = time.Now()
		}
		return nil
	}
}

// fetchWatcher notices indexers that cannot reach the node, and announces again.
func (p *publisher) fetchWatcher() chore {
	// Indexers may have the head of an earlier run already.
	known, fetched, since := p.chain.Head(), *p.server.fetched.Load(), time.Now()
	return func(context.Context) error {
		if latest := *p.server.fetched.Load(); latest != fetched {
			known, fetched, since = latest, latest, time.Now()
			p.unfetched.Store(false)
		}
		if p.chain.Head() == known {
			since = time.Now()
		}
		if time.Since(since) < p.fetchPatience {
			return nil
		}
		if !p.unfetched.Swap(true) {
			log.Errorf("%s: %v", p.name, p.errUnfetched())
		}
		since = time.Now()
		for _, x := range p.indexers {
			x.again.Store(true)
		}
		return nil
	}
}
