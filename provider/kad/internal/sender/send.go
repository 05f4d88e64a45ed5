package sender

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"herald/provider"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/health"
	"herald/provider/kad/internal/peermap"
)

// refusalsPerReplica ends a batch send that no server will take, before it has
// worked its way through the whole network.
const refusalsPerReplica = 3

// dialAhead is how many times more servers a batch may be connecting to than it
// sends to at a time, where a budget bounds the connections. So it soon knows which
// are dead, and those that stand in for them are still connected.
const dialAhead = 4

// batchSend takes one batch to its servers. It places the keys on the map, sends
// each server what it lacks, explores the gaps, and places again with what it
// has learnt, until nothing is lacking. Sender.mu guards all of it.
type batchSend struct {
	*Sender
	provider.Batch
	request func(keys []keyspace.Key) Request
	// values is set for value records, which a server may take though it
	// refuses provider records.
	values bool
	// announces is set for provider records, and addrs names those of Readdress.
	announces bool
	addrs     string
	// settle ends ref early, when only overdue servers are left.
	ref    BatchRef
	settle func()

	visits map[*peermap.Server]*visit
	probes map[keyspace.Prefix]*probe
	began  time.Time
	// active counts the sessions under way to each server.
	active map[*peermap.Server]int
	// lacking are the servers that lacked keys at the last placement.
	lacking []*peermap.Server
	// outdated is set when placing again might give another result.
	outdated, exploring bool
	probedSince         <-chan struct{}

	// recordTimes are the sorted times a record of the sessions that have finished.
	recordTimes []time.Duration

	// running sessions number at most cap(ended). Those that send hold a place in sending.
	running  int
	sending  chan struct{}
	ended    chan struct{}
	accepted bool
	refusals int
	// anyRefused is set once a server has refused some keys only.
	anyRefused bool
	lastErr    error
	fatal      error
}

// visit is what a batch send has to do with one server.
type visit struct {
	// done keys have been dealt with: held ones have a receipt, and refused ones were
	// turned down. It was due the lacking ones too, at the last placement.
	done, held, refused, lacking peermap.Spans
	// trials is nil until the server has reset a window of records.
	trials             map[hashKind]hashTrial
	due, busy, overdue bool
	// A failed server is out for this batch send, unless a new address revives it.
	failed   bool
	revivals int
}

// batchNumbers orders the batches of all DHTs, which share one budget.
var batchNumbers atomic.Uint64

func (c *Sender) newBatchSend(batch provider.Batch, request func([]keyspace.Key) Request) *batchSend {
	sessions := c.config.ConnsPerBatch
	if batch.Patience == 0 { // With time to spare, receipts answer what more probes would ask.
		sessions = max(sessions, min(dialAhead*sessions, c.config.Connections))
	}
	e := &batchSend{
		Sender: c, Batch: batch, request: request, began: now(),
		visits: map[*peermap.Server]*visit{}, active: map[*peermap.Server]int{}, probes: c.sharedProbes,
		ended: make(chan struct{}, sessions), sending: make(chan struct{}, c.config.ConnsPerBatch),
	}
	if batch.Readdress && c.config.Addrs != nil {
		e.addrs = c.config.Addrs()
	}
	if batch.Urgent { // a shared probe may be waiting its turn to dial
		e.probes = map[keyspace.Prefix]*probe{}
	}
	return e
}

func (e *batchSend) visitOf(s *peermap.Server) *visit {
	if e.visits[s] == nil {
		e.visits[s] = &visit{}
	}
	return e.visits[s]
}

// run returns how many servers hold each key.
func (e *batchSend) run(ctx context.Context) ([]int, error) {
	if err := e.Ready(); err != nil {
		return nil, err
	}
	if err := e.checkOnline(ctx, e.began, health.MaxSilences); err != nil {
		return nil, err
	}
	if err := e.work(ctx); err != nil {
		return nil, err
	}
	done := e.copies(func(_ *peermap.Server, v *visit) peermap.Spans { return v.done })
	if len(done) > 0 && slices.Min(done) < e.config.Replication {
		if err := e.checkOnline(ctx, e.began, 1); err != nil {
			return nil, err
		}
		if slices.Min(done) == 0 {
			e.forgiveIfNoneLeft()
			return nil, e.noneTook()
		}
	}
	return e.copies(func(_ *peermap.Server, v *visit) peermap.Spans { return v.held }), nil
}

// forgiveIfNoneLeft lets the next attempt try all servers again.
func (e *batchSend) forgiveIfNoneLeft() {
	e.mu.Lock()
	defer e.mu.Unlock()
	at := now()
	if e.servers.Count(func(s *peermap.Server) bool { return !e.servers.BackingOff(s, at) }, 1) == 0 {
		e.forgive(time.Time{})
	}
}

func (e *batchSend) noneTook() error {
	if e.lastErr == nil {
		return errors.New("every known DHT server has failed recently")
	}
	return fmt.Errorf("no DHT server took the records; the last failed with %w", e.lastErr)
}

func (e *batchSend) work(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	visiting, settle := context.WithCancel(ctx)
	defer settle()
	e.ref, e.settle = BatchRef{batchNumbers.Add(1), visiting.Done()}, settle
	defer func() {
		cancel() // stand-ins that turned out not to be needed
		for ; e.running > 0; e.running-- {
			<-e.ended
		}
	}()
	// Time alone changes the plan, as servers come to be overdue.
	ticker := time.NewTicker(minUrgentHedge / 2)
	defer ticker.Stop()
	for woken := true; ; {
		finished, probed, err := e.advance(ctx, woken)
		if finished || err != nil {
			return err
		}
		woken = true
		select {
		case <-e.ended:
			e.running--
		case <-probed:
		case <-ticker.C:
			woken = len(e.ended) > 0
		case <-ctx.Done():
		}
		for len(e.ended) > 0 {
			<-e.ended
			e.running--
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := e.checkOnline(ctx, e.began, health.MaxSilences); err != nil {
			return err
		}
	}
}

func (e *batchSend) full() bool { return e.running == cap(e.ended) }

// start makes a session if a connection is free, and calls ended under the lock.
func (e *batchSend) start(ctx context.Context, s *peermap.Server, t *session, ended func(error)) bool {
	if e.full() {
		return false
	}
	e.running++
	e.active[s]++
	t.send, t.server, t.visit = e, s, e.visitOf(s)
	t.visit.failed = false
	revivals := s.Revivals
	go func() {
		err := t.run(ctx)
		e.mu.Lock()
		if err != nil && ctx.Err() == nil {
			t.visit.failed, t.visit.revivals = true, revivals
			e.noteFailure(s, err, t.waitingSince)
			e.outdated = true
		}
		if e.active[s]--; e.active[s] == 0 {
			delete(e.active, s)
			e.outdated = e.outdated || t.visit.overdue
			t.visit.overdue = false
		}
		ended(err)
		e.mu.Unlock()
		e.ended <- struct{}{}
	}()
	return true
}

func (e *batchSend) noteFailure(s *peermap.Server, err error, began time.Time) {
	if errors.Is(err, ErrLocal) {
		e.fatal = err
		return
	}
	e.lastErr = err
	if errors.Is(err, ErrShortage) {
		e.health.Fail(health.Failure{Server: s.ID, Began: began, Dial: true, Starved: true})
		return
	}
	for _, cause := range causes {
		if errors.Is(err, cause) {
			e.failures[cause.Error()]++
		}
	}
	if errors.Is(err, errSlow) && s.ReplyTook <= time.Duration(window(s))*2*healthyRecordTime {
		return // only too slow for this batch
	}
	if !errors.Is(err, ErrDial) && !errors.Is(err, ErrTimeout) {
		e.servers.Failed(s, now())
		e.refusals++
		return
	}
	e.noteSilence(s, err, began)
}

// copies counts, for each key, the servers whose chosen spans hold it.
func (e *batchSend) copies(spans func(*peermap.Server, *visit) peermap.Spans) []int {
	counts := make([]int, len(e.Keys)+1)
	for s, v := range e.visits {
		for _, span := range spans(s, v) {
			counts[span.From]++
			counts[span.To]--
		}
	}
	for i := 1; i < len(counts); i++ {
		counts[i] += counts[i-1]
	}
	return counts[:len(e.Keys)]
}
