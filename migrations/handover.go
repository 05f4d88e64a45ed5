package migrations

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"
)

const (
	// maxHandedBacklog bounds what every shutdown writes, and what stock must hold in
	// memory, of the keys that its own walk finds anyway. One-off keys have no bound.
	maxHandedBacklog = 1_000_000
	// handOverEntryBytes is the size at which a queue entry is written.
	handOverEntryBytes = 1 << 20
)

// HandOver leaves Herald's queue where stock's sweep looks for its own. No one
// can tell which binary starts next, so it runs at every shutdown, and the next
// TakeOver withdraws it. Herald's own queue stays as it is.
//
// The keys go in stock's queue and not in its buffer, which it empties at start
// and drops while it has no peers.
type HandOver struct {
	// Repo is the repo's whole datastore.
	Repo datastore.Batching
	// To are the DHTs that stock should announce the keys to.
	To       []StockDHT
	Interval time.Duration
}

// Queue visits queued keys, best in keyspace order. once marks those that the
// strategy may not yield.
type Queue func(visit func(key multihash.Multihash, once bool) error) error

// Run returns the number of keys left for stock. If queue fails, as it should
// when time is up, what it has yielded by then is still left.
func (h HandOver) Run(ctx context.Context, queue Queue) (int, error) {
	if err := withdrawHandOver(ctx, h.Repo); err != nil {
		return 0, err
	}
	w := queueWriter{HandOver: h}
	var once, backlog int
	cutShort := queue(func(key multihash.Multihash, isOnce bool) error {
		switch {
		case isOnce:
			once++
		case backlog == maxHandedBacklog:
			return nil
		default:
			backlog++
		}
		return w.add(ctx, key, isOnce)
	})
	if once+backlog == 0 {
		return 0, cutShort
	}
	err := w.flush(ctx)
	if err == nil && once > 0 {
		err = h.deferFirstPass(ctx, time.Now())
	}
	return once + backlog, errors.Join(cutShort, err, h.Repo.Sync(ctx, datastore.NewKey("/")))
}

// deferFirstPass marks the whole keyspace as reprovided. Stock would otherwise
// begin with a full pass, which drops from the queue every key of the regions it
// covers, and sends only those of the strategy.
//
// The strategy's keys then wait for stock's schedule, up to an interval on top of
// the one that they may have waited here. So the mark is dated to lapse while
// their records still allow for that.
func (h HandOver) deferFirstPass(ctx context.Context, now time.Time) error {
	if h.Interval == 0 {
		return nil
	}
	holdsFor := min(h.Interval, max(recordLifetime-2*h.Interval, time.Hour))
	stamp := fmt.Sprintf("%08x", now.Add(holdsFor-h.Interval).Unix())
	for _, d := range h.To {
		if err := h.Repo.Put(ctx, d.history().ChildString(stamp), []byte(ownMark)); err != nil {
			return err
		}
	}
	return nil
}

// queueWriter gathers keys into entries by the first byte of their position.
type queueWriter struct {
	HandOver
	written int

	first   byte
	keys    []byte
	hasOnce bool
}

func (w *queueWriter) add(ctx context.Context, key multihash.Multihash, once bool) error {
	first := sha256.Sum256(key)[0]
	if first != w.first || len(w.keys) >= handOverEntryBytes {
		if err := w.flush(ctx); err != nil {
			return err
		}
	}
	w.first, w.keys, w.hasOnce = first, append(w.keys, key...), w.hasOnce || once
	return nil
}

func (w *queueWriter) flush(ctx context.Context) error {
	if len(w.keys) == 0 {
		return nil
	}
	rank := 1
	if w.hasOnce {
		rank = 0 // stock goes in the order of names, and these get no second chance
	}
	name := fmt.Sprintf("%s%d%08x/%s", ownMark, rank, w.written, bitPrefix(w.first))
	for _, d := range w.To {
		if err := w.Repo.Put(ctx, d.queue().ChildString(name), w.keys); err != nil {
			return err
		}
	}
	w.written, w.keys, w.hasOnce = w.written+1, nil, false
	return nil
}

// withdrawHandOver removes what a HandOver left and stock has not read.
func withdrawHandOver(ctx context.Context, repo datastore.Batching) error {
	for _, d := range stockDHTs {
		own := d.queue().ChildString(ownMark).String()
		err := errors.Join(
			deleteWhere(ctx, repo, d.history(), func(_ datastore.Key, value []byte) bool { return string(value) == ownMark }),
			deleteWhere(ctx, repo, d.queue(), func(entry datastore.Key, _ []byte) bool { return strings.HasPrefix(entry.String(), own) }),
		)
		if err != nil {
			return err
		}
	}
	return nil
}
