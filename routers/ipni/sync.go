package ipni

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"herald/provider"
)

var errNoPublicAddress = errors.New("waiting for the node to learn a public address, without which a public indexer would block it for hours")

// Sync succeeds when the view and the node's present addresses are in the stored
// chain, every indexer has accepted the announcement, and all of the chain has
// been fetched.
func (p *publisher) Sync(ctx context.Context, view provider.View) error {
	for {
		if err := p.publish(ctx, view); err != nil {
			return err
		}
		if complete, err := p.awaitFetch(ctx); err != nil {
			return err
		} else if complete {
			// The fetch may be of a later head, which only some indexers have accepted.
			return errors.Join(p.refusals()...)
		}
	}
}

func (p *publisher) publish(ctx context.Context, view provider.View) error {
	p.syncing.Store(true)
	defer p.syncing.Store(false)
	if err := p.extend(ctx, view); err != nil {
		return fmt.Errorf("cannot extend the advertisement chain: %w", err)
	}
	failures := make([]error, len(p.indexers))
	var sends sync.WaitGroup
	for i, x := range p.indexers {
		// A failing indexer is left to its announcer, so that it delays no other.
		if failures[i] = x.lastFailure(); failures[i] == nil {
			send := task(func(ctx context.Context) error { return p.announce(ctx, x) })
			sends.Go(func() { failures[i] = send.guarded(ctx) })
		}
	}
	sends.Wait()
	return errors.Join(failures...)
}

func (p *publisher) extend(ctx context.Context, view provider.View) (err error) {
	if request := p.tracker.progress().relist; request == nil {
		err = p.chain.Update(ctx, view)
	} else if err = p.chain.Relist(ctx, view, request.Lost); err == nil {
		err = p.tracker.relisted(ctx, request)
	}
	if head := p.chain.Head(); err == nil && (head == p.headAtStart || p.chain.Outdated()) {
		return p.chain.Renew(ctx, head)
	}
	return err
}

// awaitFetch returns false and no error when a relisting has become due.
func (p *publisher) awaitFetch(ctx context.Context) (complete bool, err error) {
	patience := p.syncPatience.Pause(p.timeouts + 1)
	for {
		changed := p.tracker.changed.Next()
		if progress := p.tracker.progress(); progress.complete() || progress.relist != nil {
			p.timeouts = 0
			return progress.complete(), nil
		}
		select {
		case <-changed:
		case <-time.After(patience):
			p.timeouts++
			// The next Sync does the waiting, so that it sees a fetch at once.
			return false, &provider.RetryError{Err: p.errUnfetched(), After: p.pollPeriod}
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
}

func (p *publisher) announce(ctx context.Context, x *indexer) error {
	accepted, err := x.send(ctx, func() (announcement, error) { return p.announcement(ctx, x) })
	if !accepted {
		return err
	}
	return p.tracker.accepted(ctx, x.name)
}

// announcement is empty until there is a head to announce.
func (p *publisher) announcement(ctx context.Context, x *indexer) (announcement, error) {
	head, addrs := p.chain.Head(), p.publisherAddrs()
	switch {
	case head == p.headAtStart:
		return announcement{}, nil
	case len(addrs) == 0:
		return announcement{}, errNoPublisherAddress
	case time.Since(p.startedAt) < defaultFetchPatience && !anyPublic(p.chain.Addrs()) && p.isPublic(ctx, x.host):
		// A node that has none by then may have an indexer that does not mind.
		return announcement{}, errNoPublicAddress
	}
	return announcement{head, addrs}, nil
}

// refusals are the failures of the indexers that did not accept their last announcement.
func (p *publisher) refusals() (failures []error) {
	for _, x := range p.indexers {
		if err := x.lastFailure(); err != nil {
			failures = append(failures, err)
		}
	}
	return failures
}
