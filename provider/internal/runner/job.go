package runner

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
	"herald/provider/internal/scheduler"
)

// errEnough ends a listing early.
var errEnough = errors.New("enough keys")

// job is one worker doing what a scheduler.Job says, on a fixed state of the index.
type job struct {
	*scheduler.Job
	runner *Runner
	// snapshot is nil for keys that a caller waits for.
	snapshot *index.Snapshot
	// taken is a key that the destination took from this job, for use as a control.
	taken []keyspace.Key
}

func (j *job) run(ctx context.Context) {
	defer j.snapshot.Release()
	var err error
	switch j.Kind {
	case scheduler.Queue, scheduler.Sweep:
		err = j.sendRegions(ctx)
	case scheduler.Retry, scheduler.Prune:
		err = j.retry(ctx)
	case scheduler.Priority:
		err = j.send(ctx, j.Keys)
	case scheduler.Roots:
		err = j.findRoots(ctx)
	case scheduler.Sync:
		// A crash must not bring back a key that the mirror has withdrawn.
		if err = j.runner.index.SyncIndex(ctx); err == nil {
			err = j.send(ctx, nil)
		} else if ctx.Err() == nil {
			failure := scheduler.Result{Failure: "syncing the key index: " + err.Error(), General: true}
			j.runner.Tell(func(now time.Time, core *scheduler.Scheduler) { core.Failed(now, j.Job, failure) })
		}
	}
	r := j.runner
	if err != nil {
		log.Debugf("%s: %s of regions %v: %v", r.to.Name, j.Kind, j.Regions, err)
	}
	r.Tell(func(now time.Time, core *scheduler.Scheduler) {
		r.cancels[j.Job]()
		delete(r.cancels, j.Job)
		core.Finished(now, j.Job, j.snapshot.Seq, err == nil)
	})
}

func (j *job) sendRegions(ctx context.Context) error {
	var arena keyspace.Arena
	size := j.BatchSize()
	keys := make([]keyspace.Key, 0, min(j.Size, int64(size)))
	for i, region := range j.Regions {
		err := j.snapshot.Each(ctx, keyspace.Region(region), j.From(i), func(e progress.Entry) error {
			if !j.Sends(i, e) {
				return nil
			}
			if keys = append(keys, arena.Copy(e.Key)); len(keys) < size {
				return nil
			}
			defer func() { keys = keys[:0] }()
			return j.send(ctx, keys)
		})
		if err != nil {
			return err
		}
	}
	if len(keys) == 0 {
		return nil
	}
	return j.send(ctx, keys)
}

func (j *job) retry(ctx context.Context) error {
	live, gone, err := j.partition(ctx, j.Keys)
	if err != nil {
		return err
	}
	j.runner.Ask(func(_ time.Time, core *scheduler.Scheduler) { core.Gone(j.Job, gone) })
	if len(live) == 0 || j.Kind == scheduler.Prune {
		return nil
	}
	return j.send(ctx, live)
}

// partition tells the keys that are in the index now from those that are not.
func (j *job) partition(ctx context.Context, keys []keyspace.Key) (live, gone []keyspace.Key, err error) {
	snapshot := j.runner.Cursor.Snapshot()
	defer snapshot.Release()
	entries, err := snapshot.Find(ctx, keys)
	for i := range entries {
		if snapshot.Live(&entries[i]) {
			live = append(live, keys[i])
		} else {
			gone = append(gone, keys[i])
		}
	}
	return live, gone, err
}

// remaining leaves out the keys that have left the index since the job began.
func (j *job) remaining(ctx context.Context, keys []keyspace.Key) []keyspace.Key {
	if len(keys) == 0 || j.snapshot == nil || j.runner.index.Summary().Removed == j.snapshot.Removed {
		return keys
	}
	if live, _, err := j.partition(ctx, keys); err == nil {
		return live
	}
	return keys
}

// send offers one batch for as long as the scheduler says.
func (j *job) send(ctx context.Context, keys []keyspace.Key) error {
	sender := scheduler.Sender{
		Deliver: func(keys []keyspace.Key) scheduler.Result { return j.attempt(ctx, keys) },
		Control: func(suspects []keyspace.Key) scheduler.Result { return j.control(ctx, suspects) },
		Refuse: func(key keyspace.Key, cause string) {
			j.confirm([]keyspace.Key{key}, scheduler.Result{Refused: map[string]string{string(key.Hash): cause}})
		},
	}
	for probe := true; ; {
		j.runner.Ask(func(_ time.Time, core *scheduler.Scheduler) { probe = core.Failing() })
		result := j.Send(keys, probe, sender)
		if result.Failure == "" {
			return nil
		} else if ctx.Err() != nil {
			return ctx.Err()
		}
		var pause time.Duration
		var again bool
		j.runner.Tell(func(now time.Time, core *scheduler.Scheduler) { pause, again = core.Failed(now, j.Job, result) })
		if !again || !signal.Sleep(ctx, pause) {
			return errors.New(result.Failure)
		}
	}
}

// attempt makes one delivery, and reports its receipts.
func (j *job) attempt(ctx context.Context, keys []keyspace.Key) scheduler.Result {
	if keys = j.remaining(ctx, keys); len(keys) == 0 && j.Kind != scheduler.Sync {
		return scheduler.Result{}
	}
	result := j.deliver(ctx, keys)
	if result.Failure == "" {
		j.confirm(keys, result)
	}
	return result
}

func (j *job) deliver(ctx context.Context, keys []keyspace.Key) (result scheduler.Result) {
	j.runner.Cursor.SaveUrgent(ctx)
	began := time.Now()
	if j.Kind == scheduler.Sync {
		result = j.runner.to.Sync(ctx, j.snapshot)
	} else {
		result = j.runner.to.Deliver(ctx, j.Job, keys)
	}
	result.Took, result.General = time.Since(began), result.General || ctx.Err() != nil
	return result
}

func (j *job) confirm(keys []keyspace.Key, result scheduler.Result) {
	j.runner.Ask(func(now time.Time, core *scheduler.Scheduler) {
		if core.Failing() {
			j.runner.wake.Raise()
		}
		core.Confirmed(now, j.Job, keys, result)
	})
}

// control sends a key that the destination has taken before, or else one of the suspects.
func (j *job) control(ctx context.Context, suspects []keyspace.Key) scheduler.Result {
	if suspects = j.remaining(ctx, suspects); len(suspects) == 0 {
		return scheduler.Result{}
	}
	keys := j.remaining(ctx, j.taken)
	if len(keys) == 0 {
		keys = j.providedKey(ctx, suspects)
	}
	if len(keys) > 0 {
		// The destination may be refusing that very key by now.
		if result := j.sendControl(ctx, keys); result.Failure == "" || result.General {
			return result
		}
	}
	j.runner.Ask(func(_ time.Time, core *scheduler.Scheduler) { keys = []keyspace.Key{core.ControlAmong(suspects)} })
	return j.sendControl(ctx, keys)
}

func (j *job) sendControl(ctx context.Context, keys []keyspace.Key) scheduler.Result {
	j.runner.Ask(func(_ time.Time, core *scheduler.Scheduler) { core.Controlling(j.Job, keys[0]) })
	result := j.deliver(ctx, keys)
	if j.taken = nil; result.Failure == "" {
		j.taken = keys
		j.confirm(nil, scheduler.Result{})
	}
	return result
}

func (j *job) providedKey(ctx context.Context, suspects []keyspace.Key) (found []keyspace.Key) {
	var region int
	var usable func(progress.Entry) bool
	j.runner.Ask(func(_ time.Time, core *scheduler.Scheduler) { region, usable = core.Controls() })
	if usable == nil {
		return nil
	}
	snapshot := j.runner.Cursor.Snapshot()
	defer snapshot.Release()
	// After a read error, a suspect serves instead.
	_ = snapshot.Each(ctx, keyspace.Region(region), 0, func(e progress.Entry) error {
		if !usable(e) || len(suspects) == 1 && keyspace.Compare(e.Key, suspects[0]) == 0 {
			return nil
		}
		found = []keyspace.Key{e.Key}
		return errEnough
	})
	return found
}

func (j *job) findRoots(ctx context.Context) error {
	r := j.runner
	ctx, cancel := context.WithTimeout(ctx, scheduler.CatchUpTime)
	defer cancel()
	var mu sync.Mutex // a listing may visit from several goroutines
	var keys []keyspace.Key
	err := r.to.Roots(ctx, func(hash multihash.Multihash) error {
		mu.Lock()
		defer mu.Unlock()
		if len(keys) == scheduler.CatchUpRoots {
			return errEnough
		}
		if index.ValidateKey(hash) == nil {
			keys = append(keys, keyspace.NewKey(slices.Clone(hash)))
		}
		return nil
	})
	if len(keys) == 0 {
		return err
	}
	entries, err := r.index.Find(ctx, scheduler.Distinct(keys))
	if err != nil {
		return err
	}
	r.Ask(func(now time.Time, core *scheduler.Scheduler) { core.RootsFound(now, r.Entries(entries)) })
	return nil
}

// Entries returns entries of the index as this destination sees them.
func (r *Runner) Entries(entries []index.Entry) []progress.Entry {
	seen := make([]progress.Entry, len(entries))
	for i := range entries {
		seen[i] = progress.Entry{Key: entries[i].Key, Standing: r.Cursor.Standing(&entries[i])}
	}
	return seen
}
