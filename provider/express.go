package provider

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/store"
)

const (
	// expressLanes lets a root pass one that is waiting on a dead server.
	expressLanes = 4
	// expressKeys bounds the roots that wait, and the receipts kept for them.
	// More than that are a backlog themselves, which the queue serves better.
	expressKeys  = 1024
	expressBatch = 32
	// expressMemory is how long such a receipt stands in for the queue's.
	expressMemory = time.Hour

	// catchUpRoots and catchUpTime bound how long roots hold up overdue regions.
	catchUpRoots = 1 << 14
	catchUpTime  = 2 * time.Minute
)

// express sends a few keys ahead of the queue. It is not durable: the same keys
// are in the queue, and go out again in their turn.
type express struct {
	mu      sync.Mutex
	waiting []Key
	lanes   int
	// When recent is full it becomes older.
	recent, older map[string]expressReceipt
}

type expressReceipt struct {
	at      time.Time
	holders int
}

// Prioritize sends keys ahead of any backlog. It does not block, and does not
// queue them: they must also be added, or be yielded by the strategy.
func (p *Provider) Prioritize(keys ...multihash.Multihash) {
	located := sendable(locate(keys))
	for _, d := range p.drivers {
		d.prioritize(located)
	}
}

// sendable returns the valid keys, distinct, sorted and with their own hashes.
func sendable(keys []Key) []Key {
	var arena keyspace.Arena
	var valid []Key
	for _, key := range keys {
		if store.ValidateKey(key.Hash) == nil {
			valid = append(valid, arena.Copy(key))
		}
	}
	slices.SortFunc(valid, keyspace.Compare)
	return slices.CompactFunc(valid, func(a, b Key) bool { return keyspace.Compare(a, b) == 0 })
}

func (d *driver) prioritize(keys []Key) {
	d.mu.Lock()
	usable := d.Target != nil && d.link.online && !d.p.now().Before(d.link.pausedUntil)
	d.mu.Unlock()
	if !usable {
		return
	}
	e := &d.express
	e.mu.Lock()
	defer e.mu.Unlock()
	e.waiting = append(e.waiting, keys[:min(len(keys), expressKeys-len(e.waiting))]...)
	for batches := (len(e.waiting) + expressBatch - 1) / expressBatch; batches > 0 && e.lanes < expressLanes; batches-- {
		if d.p.spawn(d.runLane) {
			e.lanes++
		}
	}
}

func (d *driver) runLane() {
	for keys := d.express.take(); len(keys) > 0; keys = d.express.take() {
		if err := d.sendAhead(d.p.ctx, sendable(keys)); err != nil {
			d.express.drop()
		}
	}
}

// take returns the newest waiting keys, or ends the lane.
func (e *express) take() []Key {
	e.mu.Lock()
	defer e.mu.Unlock()
	rest := max(0, len(e.waiting)-expressBatch)
	keys := slices.Clone(e.waiting[rest:])
	e.waiting = e.waiting[:rest]
	if len(keys) == 0 {
		e.lanes--
	}
	return keys
}

func (e *express) drop() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.waiting = nil
}

// forget makes a key that is asked for again wait for a new receipt.
func (e *express) forget(keys []multihash.Multihash) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, key := range keys {
		delete(e.recent, string(key))
		delete(e.older, string(key))
	}
}

func (e *express) receipt(key Key, now time.Time) (expressReceipt, bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	receipt, ok := e.recent[string(key.Hash)]
	if !ok {
		receipt, ok = e.older[string(key.Hash)]
	}
	return receipt, ok && now.Sub(receipt.at).Abs() < expressMemory
}

func (d *driver) sendAhead(ctx context.Context, keys []Key) error {
	began := d.p.now()
	receipt, err := d.deliver(ctx, Batch{Keys: keys, Urgent: true})
	if err != nil {
		return err
	}
	e := &d.express
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, key := range keys {
		if e.recent == nil || len(e.recent) == expressKeys {
			e.older, e.recent = e.recent, map[string]expressReceipt{}
		}
		e.recent[string(key.Hash)] = expressReceipt{began, receipt.Holders}
	}
	return nil
}

// Announce sends keys now, and returns when every mandatory destination has
// given its receipts, or with the cause if one cannot. A key that is not in the
// set is also queued once, so that a failure does not lose it.
func (p *Provider) Announce(ctx context.Context, keys ...multihash.Multihash) error {
	ctx, cancel := p.bound(ctx)
	defer cancel()
	for _, key := range keys {
		if err := store.ValidateKey(key); err != nil {
			return err
		}
	}
	located := sendable(locate(keys))
	if len(located) == 0 {
		return nil
	}
	var mirrors []*driver
	var sends sync.WaitGroup
	errs := make([]error, len(p.drivers)+1)
	for i, d := range p.drivers {
		switch {
		case !d.mandatory():
			d.prioritize(located)
		case d.Mirror != nil:
			mirrors = append(mirrors, d)
		default:
			sends.Go(func() {
				err := guard(d.Target.Ready)
				if err == nil {
					err = d.sendAhead(ctx, located)
				}
				if err != nil {
					errs[i] = fmt.Errorf("%s: %w", d.Name, err)
				}
			})
		}
	}
	errs[len(p.drivers)] = p.ensureQueued(ctx, located, mirrors)
	sends.Wait()
	return errors.Join(errs...)
}

// ensureQueued adds the keys that the set lacks, and waits for the mirrors.
func (p *Provider) ensureQueued(ctx context.Context, keys []Key, mirrors []*driver) error {
	entries, err := p.find(ctx, keys)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if !e.Live() {
			err = errors.Join(err, p.store.Add(store.Once, []multihash.Multihash{e.Hash}))
		}
	}
	if err != nil || len(mirrors) == 0 {
		return errors.Join(err, p.store.Sync(ctx))
	}
	if entries, err = p.find(ctx, keys); err != nil {
		return err
	}
	return p.poll(ctx, nil, func() []*driver { return mirrors }, func(d *driver) (int, error) {
		remaining := len(d.lacking(entries))
		if problem := d.problem(); remaining > 0 && problem != nil {
			return 0, fmt.Errorf("%s: %w", d.Name, problem)
		}
		return remaining, nil
	})
}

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
	if late <= expressBatch { // no backlog to pass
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
			if region := key.Position.Region(); overdue[region] || state.Regions[region].Queued > 0 {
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
		if e.Live() && e.Stamp > state.Regions[region].Delivered || e.Flags&store.Kept != 0 && overdue[region] {
			keys = append(keys, e.Key)
		}
	}
	return keys, err
}
