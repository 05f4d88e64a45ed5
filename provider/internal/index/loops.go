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
	// indexBatch bounds the memory of one round of indexing, at about 15 MiB.
	indexBatch = 1 << 16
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
func (s *Store) noteResult(t task, err error) {
	if s.ctx.Err() != nil || errors.Is(err, checksum.ErrDamaged) { // damage has its own message
		return
	}
	s.mu.Lock()
	previous := s.failing[t]
	s.failing[t] = err
	s.mu.Unlock()
	if err != nil && previous == nil {
		log.Errorf("the provider cannot use its datastore, and keeps trying: %v", err)
	} else if err == nil && previous != nil {
		log.Info("the provider can use its datastore again")
	}
}

// serve runs step a delay after each time that due is raised, until it succeeds.
func (s *Store) serve(t task, due signal.Flag, delay time.Duration, step func() error) {
	for due.Await(s.ctx) && signal.Sleep(s.ctx, delay) {
		err := step()
		s.noteResult(t, err)
		if err != nil {
			due.Raise()
			signal.Sleep(s.ctx, retryDelay)
		}
	}
}

func (s *Store) flushLoop() {
	s.serve(taskFlush, s.flushDue, flushDelay, func() error { return s.Sync(s.ctx) })
}

func (s *Store) upkeepLoop() {
	s.upkeepDue.Raise()
	s.serve(taskUpkeep, s.upkeepDue, upkeepDelay, func() error {
		return errors.Join(s.mendDamage(s.ctx), s.SaveProgress(s.ctx), s.collectGarbage(s.ctx))
	})
}

func (s *Store) indexLoop() {
	for {
		s.writeMu.Lock()
		err := s.countQueues(s.ctx)
		s.startMerges() // those that the last process left, before a walk holds them up
		s.writeMu.Unlock()
		s.noteResult(taskIndex, err)
		if err == nil {
			break
		}
		if !signal.Sleep(s.ctx, retryDelay) {
			return
		}
	}
	close(s.ready)

	s.indexDue.Raise()
	s.serve(taskIndex, s.indexDue, 0, func() error {
		began := time.Now()
		more, err := s.indexJournal(s.ctx, s.journal.end.Load())
		if more {
			s.indexDue.Raise()
		} else {
			signal.Sleep(s.ctx, min(indexRest*time.Since(began), 2*time.Second))
		}
		return err
	})
}

// indexJournal moves one batch of the chunks before end into the index.
func (s *Store) indexJournal(ctx context.Context, end uint64) (more bool, err error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.ctx.Err() != nil {
		return false, ErrClosed
	}
	var requests []request
	var spent []datastore.Key
	next := s.journalNext
	for ; next < end && len(requests) < indexBatch; next++ {
		var damaged bool
		if requests, damaged, err = s.journal.read(ctx, next, requests); err != nil {
			return false, err
		}
		if damaged {
			log.Errorf("%s of the provider's store is damaged and was set aside; its keys will be found by walking the strategy", journalKey(next))
			s.rebuildDue.Raise()
		}
		spent = append(spent, journalKey(next))
	}
	if err := s.apply(ctx, requests, spent); err != nil {
		return false, err
	}
	s.journalNext = next
	return next < end, nil
}
