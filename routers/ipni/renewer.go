package ipni

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"herald/internal/backoff"
)

// stallsToRelist is how many heads in a row an indexer may fetch without asking
// for the other blocks that the node waits to send.
const stallsToRelist = 3

// renewer decides when the chain needs a new head although no key has changed.
// Only a new head makes an indexer act: it ignores one that it has seen, even if
// that ingest broke off.
type renewer struct {
	*publisher
	// lastAddrs are those of the last step.
	lastAddrs []string
	// lastHead has been the head since headAt.
	lastHead              cid.Cid
	headAt, readdressedAt time.Time
	// Since progressAt there have been so many retries, of which stalls in a row
	// came after a head was fetched.
	progressAt      time.Time
	retries, stalls int
	// probe is the head that was added to prepare a restart of the chain.
	probe cid.Cid
	// relists counts those that the renewer asked for, the last at relistedAt.
	relists    int
	relistedAt time.Time
}

func (r *renewer) step(ctx context.Context) error {
	now, progress := time.Now().Round(0), r.tracker.progress()
	if head := r.chain.Head(); head != r.lastHead {
		r.lastHead, r.headAt = head, now
	}
	r.watch(progress, now)
	if err := r.tracker.expire(ctx); err != nil {
		return err
	}
	if err := r.relistIfLost(ctx, progress, now); err != nil {
		return err
	}

	// Addresses come and go while a node starts, so they must hold for a step.
	before := r.lastAddrs
	if r.lastAddrs = r.contentAddrs(); len(before) == 0 || !slices.Equal(before, r.lastAddrs) || !r.lastHead.Defined() {
		return nil
	}
	var err error
	switch {
	case r.renewalDue(progress, now):
		err = r.chain.Renew(ctx, r.lastHead)
	case progress.complete() && r.chain.Overgrown() && !r.syncing.Load() && r.tracker.fetchedByAll(r.lastHead):
		err = r.restartChain(ctx)
	}
	if err != nil {
		return fmt.Errorf("cannot extend the advertisement chain: %w", err)
	}
	return nil
}

// restartChain first makes sure that no follower still needs the old chain. One
// that has fetched the head may be reading back from it. It fetches a further head
// only when it is done, and then takes up what it had to break off.
func (r *renewer) restartChain(ctx context.Context) error {
	const quietSteps = 5
	if r.lastHead != r.probe {
		err := r.chain.Renew(ctx, r.lastHead)
		r.probe = r.chain.Head()
		return err
	}
	if time.Since(r.tracker.lastRequest()) < quietSteps*r.pollPeriod {
		return nil
	}
	return r.chain.Restart(ctx, r.lastHead)
}

// watch warns when indexers have made no progress for too long.
func (r *renewer) watch(progress progress, now time.Time) {
	if progress.complete() || progress.progressAt.After(r.progressAt) {
		r.progressAt, r.retries, r.stalls = now, 0, 0
	}
	if now.Sub(r.progressAt) < r.fetchPatience {
		r.unfetched.Store(false)
	} else if !r.unfetched.Swap(true) {
		log.Errorf("%s: %v", r.name, r.errUnfetched())
	}
}

func (r *renewer) renewalDue(progress progress, now time.Time) bool {
	switch {
	case r.lastHead == r.headAtStart:
		return true
	case r.chain.Outdated() && now.Sub(r.readdressedAt) >= r.flushInterval:
		r.readdressedAt = now
		return true
	case progress.complete():
		// An indexer polls only one of the node's addresses, which may be a dead
		// one, and drops a node that it has not heard from.
		return now.Sub(r.headAt) >= r.keepAlive
	}
	pause := min(r.retry.Pause(r.retries+1), r.keepAlive)
	if now.Sub(latest(r.headAt, progress.fetchedAt)) < pause || len(r.refusals()) == len(r.indexers) {
		return false
	}
	if r.retries++; r.chain.HeadFetched() {
		r.stalls++
	} else {
		r.stalls = 0
	}
	return true
}

// relistIfLost looks for an indexer that takes keys for processed though it
// lacks them. The pause keeps one that never fetches entries from costing much.
func (r *renewer) relistIfLost(ctx context.Context, progress progress, now time.Time) error {
	pause := backoff.Policy{First: 4 * r.retry.First, Factor: 8, Max: r.relistAfter}.Pause(r.relists)
	if progress.relist != nil || r.relists > 0 && now.Sub(r.relistedAt) < pause {
		return nil
	}
	var lost uint64
	var cause string
	switch {
	case !progress.rereadAt.IsZero() && now.Sub(progress.rereadAt) >= r.retry.First:
		lost, cause = r.lostContexts, "an indexer has forgotten the node, or the repo was restored from a backup"
	case r.stalls >= stallsToRelist && now.Sub(r.progressAt) >= r.retry.Pause(stallsToRelist):
		cause = "an indexer fetches each new head, but not all that it leads to"
	default:
		return nil
	}
	r.relists, r.relistedAt, r.stalls = r.relists+1, now, 0
	return r.tracker.relist(ctx, lost, cause)
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
