package provider

import (
	"context"
	"time"

	"herald/internal/signal"
	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/schedule"
)

// batchAttempts is how often a job offers a batch before it gives up what it
// has sent so far and is started again.
const batchAttempts = 5

// job is one worker sending the claimed keys of a few regions, batch by batch.
type job struct {
	schedule.Job
	driver   *driver
	claim    *index.Claim
	cancel   context.CancelFunc
	patience time.Duration
	forced   bool
	holders  map[int]int
	sent     int64 // guarded by driver.mu
}

// start claims a job's keys and runs it. The caller holds mu.
func (d *driver) start(planned schedule.Job) {
	j := &job{Job: planned, driver: d, holders: map[int]int{}}
	if j.Kind == schedule.Sweep {
		j.claim = d.cursor.ClaimSweep(j.Regions)
		if !j.Burst && !d.slots[j.Kind][j.Regions[0]].forced {
			batch := int64(j.BatchSize())
			j.patience = d.p.config.Interval / Regions * time.Duration(batch) / time.Duration(max(j.Keys, batch))
		}
	} else {
		j.claim = d.cursor.ClaimQueue(j.Regions)
	}
	ctx, cancel := context.WithCancel(d.p.ctx)
	j.cancel = cancel
	started := d.p.spawn(func() {
		defer cancel()
		began := time.Now()
		err := j.send(ctx)
		j.finish(err, time.Since(began))
	})
	if !started {
		cancel()
		j.claim.Release()
		return
	}
	d.jobs[j] = struct{}{}
	for _, region := range j.Regions {
		slot := &d.slots[j.Kind][region]
		slot.running = true
		if slot.forced { // asked for again if this fails
			j.forced, slot.forced = true, false
		}
	}
}

func (j *job) send(ctx context.Context) error {
	var arena keyspace.Arena
	size := j.BatchSize()
	keys := make([]Key, 0, min(j.Keys, int64(size)))
	err := j.claim.EachKey(ctx, func(key Key) error {
		if keys = append(keys, arena.Copy(key)); len(keys) < size {
			return nil
		}
		defer func() { keys = keys[:0] }()
		return j.sendBatch(ctx, keys)
	})
	if err != nil || len(keys) == 0 {
		return err
	}
	return j.sendBatch(ctx, keys)
}

func (j *job) sendBatch(ctx context.Context, keys []Key) error {
	d := j.driver
	batch := Batch{Keys: keys, Reprovide: j.Kind == schedule.Sweep, Patience: j.patience}
	began := time.Now()
	receipt, err := d.deliver(ctx, batch)
	for attempt := 1; err != nil && len(j.holders) > 0 && attempt < batchAttempts; attempt++ {
		pause := backOff(attempt, err)
		if pause > maxBackOff || !signal.Sleep(ctx, pause) {
			break
		}
		receipt, err = d.deliver(ctx, batch)
	}
	if err != nil {
		return err
	}
	for rest := keys; len(rest) > 0; {
		region := rest[0].Position.Region()
		if fewest, ok := j.holders[region]; !ok || receipt.Holders < fewest {
			j.holders[region] = receipt.Holders
		}
		rest = rest[keyspace.Search(rest, keyspace.Region(region).Last()):]
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	j.sent += int64(len(keys))
	d.meter.noteBatch(d.p.config.Interval, j.Kind, len(keys), receipt.Records, time.Since(began))
	return nil
}

func (j *job) finish(err error, took time.Duration) {
	d := j.driver
	d.mu.Lock()
	defer d.mu.Unlock()
	defer d.wake.Raise()
	delete(d.jobs, j)
	for _, region := range j.Regions {
		slot := &d.slots[j.Kind][region]
		slot.running = false
		if err == nil {
			slot.failures, slot.retryAt = 0, time.Time{}
			slot.futile++
		} else {
			slot.failures++
			slot.retryAt = d.p.now().Add(backOff(slot.failures, nil))
			slot.forced = slot.forced || j.forced
		}
	}
	if err != nil {
		log.Debugf("%s: regions %v: %v", d.Name, j.Regions, err)
		j.claim.Release()
		return
	}
	// Keys count when their job does, so that a job sent twice counts once.
	d.meter.keys += j.sent
	if j.Kind == schedule.Sweep {
		d.meter.noteSweep(j.Regions, j.sent, took)
	}
	j.claim.Confirm(j.holders)
}
