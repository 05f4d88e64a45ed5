package cache

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"herald/configschema"
	"herald/routers/internal/finder"
)

// everything is the count of a question that wants all results.
const everything = math.MaxInt

// partialTTL bounds the life of an answer that lacks a failing router's part: soon
// over once the router is back, and still a saving while it stays dead.
const partialTTL = 15 * time.Second

type topic struct {
	method configschema.Method
	key    string
}

// question is what concurrent askers must agree on to share a look-up.
type question struct {
	topic
	count  int
	search bool
}

// entry is a remembered answer.
type entry struct {
	results []result
	// covers is the highest count that the results answer.
	covers  int
	expires time.Time
	partial bool
}

// flight is a look-up under way. All but cancel is guarded by store.mu.
type flight struct {
	cancel  context.CancelFunc
	changed chan struct{} // closed and replaced at each change
	results []result
	askers  int
	done    bool
	err     error
	// bounded tells that a Timeout ended it, so a repeat would find no more.
	bounded bool
	// outdated tells that a write came in between.
	outdated bool
	// partial tells that it fell short of its count without a failing router.
	partial bool
}

func (f *flight) signal() {
	close(f.changed)
	f.changed = make(chan struct{})
}

// store shares look-ups and remembers their results.
type store struct {
	// keep turns the results of a look-up into an entry.
	keep func(q question, results []result, covers int) entry
	hits map[configschema.Method]*atomic.Int64

	mu      sync.Mutex
	entries *simplelru.LRU[topic, entry]
	flights map[question]*flight
}

type fetch func(ctx context.Context, found func(result)) error

// ask answers from memory, from a look-up under way, or by starting one.
func (s *store) ask(ctx context.Context, q question, fetch fetch, found func(result)) error {
	s.mu.Lock()
	// Without its monotonic reading, the clock also counts a suspend.
	if e, ok := s.entries.Get(q.topic); ok && e.covers >= q.count && time.Now().Round(0).Before(e.expires) {
		s.mu.Unlock()
		s.hits[q.method].Add(1)
		if e.partial {
			finder.MarkPartial(ctx) // for a cache further up
		}
		for _, r := range e.results {
			found(r)
		}
		return nil
	}
	f, shared := s.flights[q]
	if shared {
		s.hits[q.method].Add(1)
	} else {
		f = s.start(ctx, q, fetch)
	}
	f.askers++
	s.mu.Unlock()

	defer s.leave(ctx, q, f)
	for next := 0; ; {
		s.mu.Lock()
		fresh, done, err, changed := f.results[next:], f.done, f.err, f.changed
		s.mu.Unlock()
		for _, r := range fresh {
			found(r)
		}
		if next += len(fresh); done {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// start runs a look-up that lasts as long as anyone waits for it. The caller holds mu.
func (s *store) start(ctx context.Context, q question, fetch fetch) *flight {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	ctx, partial := finder.WatchPartial(ctx)
	f := &flight{cancel: cancel, changed: make(chan struct{})}
	s.flights[q] = f
	go func() {
		defer cancel()
		err := fetch(ctx, func(r result) {
			s.mu.Lock()
			defer s.mu.Unlock()
			f.results = append(f.results, r)
			f.signal()
		})
		s.mu.Lock()
		defer s.mu.Unlock()
		f.done, f.err, f.partial = true, err, partial.Load() && distinct(f.results) < q.count
		f.signal()
		s.retire(q, f)
		if covers := f.covers(q, ctx.Err() != nil); covers > 0 {
			s.remember(q, f, covers)
		}
	}()
	return f
}

// remember keeps the results of an ended flight. The caller holds mu.
func (s *store) remember(q question, f *flight, covers int) {
	e := s.keep(q, f.results, covers)
	e.partial = f.partial
	if soon := time.Now().Round(0).Add(partialTTL); e.partial && soon.Before(e.expires) {
		e.expires = soon
	}
	if time.Now().Before(e.expires) {
		s.entries.Add(q.topic, e)
	}
}

// covers is the highest count that an ended flight answers, or 0 if it is not to be kept.
func (f *flight) covers(q question, calledOff bool) int {
	switch {
	case f.err != nil || f.outdated || f.partial && len(f.results) == 0:
		return 0
	case !calledOff && distinct(f.results) < q.count:
		return everything
	case f.bounded && len(f.results) > 0:
		return q.count
	}
	return min(distinct(f.results), q.count)
}

func (s *store) retire(q question, f *flight) {
	if s.flights[q] == f {
		delete(s.flights, q)
	}
}

// leave ends a flight with its last asker, who waits so that its next call finds
// the entry.
func (s *store) leave(ctx context.Context, q question, f *flight) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.askers--; f.askers == 0 {
		s.retire(q, f)
		f.bounded = finder.TimedOut(ctx) != nil
		f.cancel()
		for !f.done {
			changed := f.changed
			s.mu.Unlock()
			<-changed
			s.mu.Lock()
		}
	}
	if f.partial {
		finder.MarkPartial(ctx)
	}
}

func (s *store) forget(t topic) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.entries.Remove(t)
	for _, search := range []bool{false, true} {
		q := question{t, everything, search}
		if f, ok := s.flights[q]; ok {
			f.outdated = true
			delete(s.flights, q)
		}
	}
}
