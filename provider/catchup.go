package provider

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"

	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
)

// These bound how long roots hold up overdue regions.
const (
	catchUpRoots = 1 << 14
	catchUpTime  = 2 * time.Minute
)

var errEnoughRoots = errors.New("enough roots")

// catchUp sends the roots that are overdue or queued, before overdue regions start.
func (d *driver) catchUp(roots Walk) {
	defer func() {
		d.mu.Lock()
		d.catchingUp = false
		d.mu.Unlock()
		d.wake.Raise()
	}()
	ctx, cancel := context.WithTimeout(d.p.ctx, catchUpTime)
	defer cancel()
	keys, err := d.lateRoots(ctx, roots)
	if err != nil {
		log.Debugf("%s: roots do not catch up first: %v", d.Name, err)
		return
	}
	// Each sixteenth of the keyspace has servers of its own.
	group, ctx := errgroup.WithContext(ctx)
	if limit := d.p.config.Workers.Max; limit > 0 {
		group.SetLimit(limit)
	}
	for len(keys) > 0 {
		part := keys[:keyspace.Search(keys, keys[0].Position.Prefix(4).Last())]
		keys = keys[len(part):]
		group.Go(func() error { return d.sendAhead(ctx, part) })
	}
	if err := group.Wait(); err != nil {
		log.Debugf("%s: not all roots caught up first: %v", d.Name, err)
	}
}

func (d *driver) lateRoots(ctx context.Context, roots Walk) ([]Key, error) {
	// Roots pinned while the node was down are not in the index until the first walk has met them.
	unindexed := d.p.config.Interval > 0 && !d.p.walker.endedFirst()
	state, now := d.cursor.State(), d.p.now()
	cycle := d.cycle(state)
	var overdue [Regions]bool
	var late int64
	for i := range state.Regions {
		r := &state.Regions[i]
		late += r.Queued
		if overdue[i] = cycle.Interval > 0 && r.Sweepable() && sweepDue(cycle, i, r.SweptAt, now).Before(now); overdue[i] {
			late += r.Kept
		}
	}
	if late <= expressBatch && !unindexed { // no backlog to pass
		return nil, nil
	}

	var mu sync.Mutex
	var keys []Key
	err := guard(func() error {
		return roots(ctx, func(hash multihash.Multihash) error {
			mu.Lock()
			defer mu.Unlock()
			if len(keys) == catchUpRoots {
				return errEnoughRoots
			}
			key := keyspace.NewKey(slices.Clone(hash))
			if region := key.Position.Region(); unindexed || overdue[region] || state.Regions[region].Queued > 0 {
				keys = append(keys, key)
			}
			return nil
		})
	})
	if err != nil && len(keys) == 0 {
		return nil, err
	}
	entries, err := d.p.find(ctx, sendable(keys))
	keys = keys[:0]
	for _, e := range entries {
		region := e.Position.Region()
		queued := e.Live() && e.Stamp > state.Regions[region].Delivered
		if queued || unindexed && !e.Live() || e.Flags&index.Kept != 0 && overdue[region] {
			keys = append(keys, e.Key)
		}
	}
	return keys, err
}
