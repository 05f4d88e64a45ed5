package provider

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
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
		if index.ValidateKey(key.Hash) == nil {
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
	defer d.wake.Raise() // the destination may have failed or come back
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
