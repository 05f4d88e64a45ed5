package index

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-datastore"

	"herald/internal/checksum"
	"herald/internal/signal"
)

const (
	// flushDelay is the window in which a power cut can take accepted keys.
	flushDelay = 100 * time.Millisecond
	// indexBatch bounds the memory of one round of indexing, at about 10 MiB.
	indexBatch = 1 << 15
	// indexRest is how many times its own duration a round of indexing waits
	// for more keys. A round may read the whole index, so large ones are cheaper.
	indexRest = 4
	// upkeepDelay gathers writes of progress. Losing those only repeats work.
	upkeepDelay = time.Second
	// retryDelay follows a failed write, as on a full disk.
	retryDelay = 2 * time.Second
)

type task int

const (
	taskFlush task = iota
	taskIndex
	taskMerge
	taskUpkeep
	tasks
)

// noteResult logs when a task starts failing and when it recovers.
func (x *Index) noteResult(t task, err error) {
	if x.ctx.Err() != nil || errors.Is(err, checksum.ErrDamaged) { // damage has its own message
		return
	}
	x.mu.Lock()
	previous := x.failing[t]
	x.failing[t] = err
	x.mu.Unlock()
	if err != nil && previous == nil {
		log.Errorf("the provider cannot use its datastore, and keeps trying: %v", err)
	} else if err == nil && previous != nil {
		log.Info("the provider can use its datastore again")
	}
}

// serve runs step a delay after each time that due is raised, until it succeeds.
func (x *Index) serve(t task, due signal.Flag, delay time.Duration, step func() error) {
	for due.Await(x.ctx) && signal.Sleep(x.ctx, delay) {
		err := step()
		x.noteResult(t, err)
		if err != nil {
			due.Raise()
			signal.Sleep(x.ctx, retryDelay)
		}
	}
}

func (x *Index) flushLoop() {
	x.serve(taskFlush, x.flushDue, flushDelay, func() error { return x.Sync(x.ctx) })
}

func (x *Index) upkeepLoop() {
	x.upkeepDue.Raise()
	x.serve(taskUpkeep, x.upkeepDue, upkeepDelay, func() error {
		return errors.Join(x.mendDamage(x.ctx), x.SaveProgress(x.ctx), x.deleteObsolete(x.ctx))
	})
}

func (x *Index) indexLoop() {
	for {
		x.writeMu.Lock()
		err := x.countQueues(x.ctx)
		x.startMerges() // those that the last process left, before a walk holds them up
		x.writeMu.Unlock()
		x.noteResult(taskIndex, err)
		if err == nil {
			break
		}
		if !signal.Sleep(x.ctx, retryDelay) {
			return
		}
	}
	close(x.ready)

	x.indexDue.Raise()
	x.serve(taskIndex, x.indexDue, 0, func() error {
		began := time.Now()
		more, err := x.indexJournal(x.ctx, x.journal.end.Load())
		if more {
			x.indexDue.Raise()
		} else {
			signal.Sleep(x.ctx, min(indexRest*time.Since(began), 2*time.Second))
		}
		return err
	})
}

// indexJournal moves one batch of the chunks before end into the index.
func (x *Index) indexJournal(ctx context.Context, end uint64) (more bool, err error) {
	if err := x.writeMu.LockContext(ctx); err != nil {
		return false, err
	}
	defer x.writeMu.Unlock()
	if x.ctx.Err() != nil {
		return false, ErrClosed
	}
	var requests []request
	var spent []datastore.Key
	next := x.journalNext.Load()
	for ; next < end && len(requests) < indexBatch; next++ {
		var damaged bool
		if requests, damaged, err = x.journal.read(ctx, next, requests); err != nil {
			return false, err
		}
		if damaged {
			log.Errorf("%s of the provider's store is damaged and was set aside; its keys will be found by walking the strategy", journalKey(next))
			x.rebuildDue.Raise()
		}
		spent = append(spent, journalKey(next))
	}
	if err := x.apply(ctx, requests, spent); err != nil {
		return false, err
	}
	x.journalNext.Store(next)
	return next < end, nil
}
