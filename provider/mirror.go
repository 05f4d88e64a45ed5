package provider

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/schedule"
)

// A mirror would take the keys that a rebuilt index still lacks for removed.
var errRebuilding = errors.New("waiting for a complete walk of the strategy")

// runMirror syncs a mirror whenever the key set has changed.
func (d *driver) runMirror() {
	p := d.p
	var synced uint64
	current := false
	for {
		changed := p.store.Changed()
		var unready error
		if p.walker.rebuilding() && (!p.walker.endedFirst() || d.mayHoldKeys()) {
			unready = errRebuilding
		}
		d.mu.Lock()
		d.link.noteReady(unready, p.now())
		for i := range d.slots[schedule.Sweep] { // a full pass was asked for
			current = current && !d.slots[schedule.Sweep][i].forced
			d.slots[schedule.Sweep][i].forced = false
		}
		d.mu.Unlock()

		// Shown half of a removal, a mirror would publish anew the keys about to go.
		if stamp := p.store.Summary().Stamp; unready != nil || p.walker.removing.Load() || current && stamp == synced {
			select {
			case <-changed:
			case <-d.wake:
			case <-p.ctx.Done():
				return
			}
			continue
		}

		var pause time.Duration
		synced, current, pause = d.syncMirror()
		hurry := d.hurry
		if !current {
			hurry = nil
		}
		select {
		case <-time.After(pause):
		case <-hurry:
		case <-p.ctx.Done():
			return
		}
	}
}

// mayHoldKeys reports whether the mirror has anything to lose.
func (d *driver) mayHoldKeys() bool {
	delivered := func(r index.Region) bool { return r.Delivered > 0 }
	return !d.p.config.Resume || slices.ContainsFunc(d.cursor.State().Regions[:], delivered)
}

func (d *driver) syncMirror() (stamp uint64, ok bool, pause time.Duration) {
	regions, holders := make([]int, 0, Regions), map[int]int{}
	var keys int64
	d.mu.Lock()
	for i, r := range &d.cursor.State().Regions {
		if r.Queued > 0 {
			regions, holders[i] = append(regions, i), 1
			keys += r.Queued
		}
	}
	claim := d.cursor.ClaimQueue(regions)
	running := &job{Job: schedule.Job{Burst: true, Regions: regions, Keys: keys}}
	d.jobs[running] = struct{}{}
	d.mu.Unlock()

	began := time.Now()
	err := guard(func() error { return d.Mirror.Sync(d.p.ctx, view{claim.Snapshot}) })

	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.jobs, running)
	if d.p.ctx.Err() == nil {
		d.link.pausedUntil = time.Time{}
		d.noteResult(err)
	}
	if err != nil {
		claim.Release()
		return 0, false, backOff(max(1, d.link.failures), err)
	}
	d.meter.keys += keys
	d.meter.records += keys
	d.meter.noteBatch(d.p.config.Interval, schedule.Queue, int(keys), int(keys), time.Since(began))
	claim.Confirm(holders)
	// Keys that came between counting and claiming are in the view but still
	// queued, so the stamp is reported as unsynced for another round.
	for _, r := range &d.cursor.State().Regions {
		if r.Queued > 0 {
			return 0, true, d.SyncInterval
		}
	}
	return claim.Stamp, true, d.SyncInterval
}

type view struct{ snapshot *index.Snapshot }

func (v view) Stamp() uint64    { return v.snapshot.Stamp }
func (v view) Removals() uint64 { return v.snapshot.Removed }

func (v view) Each(ctx context.Context, from uint64, visit func(multihash.Multihash, uint64) error) error {
	var arena keyspace.Arena
	return v.snapshot.Each(ctx, keyspace.Prefix{}, from, func(e index.Entry) error {
		return visit(arena.Copy(e.Key).Hash, e.Stamp)
	})
}

func (v view) Contains(ctx context.Context, keys []multihash.Multihash) ([]bool, error) {
	entries, err := v.snapshot.Find(ctx, locate(keys))
	live := make([]bool, len(entries))
	for i, e := range entries {
		live[i] = e.Live()
	}
	return live, err
}
