package index

import (
	"context"
	"slices"
	"time"

	"herald/internal/signal"
)

const (
	// mergeRatio merges a run with the newer ones once they reach a third of its
	// size: a key is rewritten some ten times on the way to 100 million, and a
	// look-up reads about four large runs.
	mergeRatio = 3
	// maxWaste is the share of shadowed entries and tombstones that starts a
	// merge of all runs.
	maxWaste = 0.25
	// mergeRetryDelay is long, because the merge may be what fills the disk.
	mergeRetryDelay = 5 * time.Minute
)

// startMerges starts the merges that are due. Each stretch of free runs is
// looked at, or steady intake would strand those behind a merge under way. The
// caller holds writeMu.
func (x *Index) startMerges() {
	if x.closing {
		return
	}
	for begin := 0; begin < len(x.runs); {
		end := begin
		for end < len(x.runs) && x.runs[end].free() {
			end++
		}
		stretch := x.runs[begin:end]
		begin = end + 1
		inputs := dueForMerge(stretch)
		if len(stretch) == len(x.runs) && x.wasteful() {
			inputs = stretch
		}
		if len(inputs) > 1 {
			x.startMerge(inputs)
		}
	}
}

// dueForMerge returns the oldest run that the newer ones have outgrown, and those.
func dueForMerge(runs []*run) (due []*run) {
	newer := 0
	for i, r := range slices.Backward(runs) {
		if r.entries <= mergeRatio*newer {
			due = runs[i:]
		}
		newer += r.entries
	}
	return due
}

func (x *Index) wasteful() bool {
	return float64(x.entries()) > (1+maxWaste)*float64(x.manifest.live())
}

func (x *Index) entries() (entries int) {
	for _, r := range x.runs {
		entries += r.entries
	}
	return entries
}

func (x *Index) startMerge(inputs []*run) {
	oldest, held := inputs[0] == x.runs[0], x.Snapshot()
	for _, r := range inputs {
		r.merging = true
	}
	x.background.Go(func() {
		err := x.merge(x.ctx, inputs, oldest)
		held.Release()
		x.noteResult(taskMerge, err)
		if err != nil && signal.Sleep(x.ctx, mergeRetryDelay) {
			x.writeMu.Lock()
			defer x.writeMu.Unlock()
			for _, r := range inputs {
				r.resting = false
			}
			x.startMerges()
		}
	})
}

func (x *Index) merge(ctx context.Context, inputs []*run, oldest bool) (err error) {
	merged, err := x.writeRun(ctx, func(add func(*Entry) error) error {
		return x.scan(ctx, inputs, scope{}, func(found *located) error {
			if oldest && !found.combined().Live() {
				return nil
			}
			return add(&found.Entry)
		})
	})

	x.writeMu.Lock()
	defer x.writeMu.Unlock()
	defer x.changed.Notify()
	defer func() {
		for _, r := range inputs {
			r.merging, r.resting = false, err != nil
		}
	}()
	if err != nil {
		return err
	}
	at := slices.Index(x.runs, inputs[0])
	if at < 0 { // the index was reset meanwhile
		x.retire(merged...)
		return nil
	}
	if err := x.commit(ctx, x.manifest, slices.Concat(x.runs[:at], merged, x.runs[at+len(inputs):]), nil, nil); err != nil {
		return err
	}
	x.startMerges()
	return nil
}
