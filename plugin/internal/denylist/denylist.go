// Package denylist asks the denylists of Kubo's nopfs plugin about keys and names.
//
// It shares the node's own lists, so it denies exactly what the node refuses to
// serve. Like the node, it follows lines that are appended to them; other edits,
// and new lists, count from the next start.
package denylist

import (
	"context"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"github.com/ipfs-shipyard/nopfs"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider"
)

const (
	// quietPeriod without a new rule is taken to mean that the lists have been read.
	// nopfs reads them in the background, and does not say when it is done.
	quietPeriod = 250 * time.Millisecond
	// longestLoad bounds the wait for a list that never stops growing.
	longestLoad = time.Minute
	pollPeriod  = time.Second
)

// codecs are those under which a key is looked up. A key has no codec, but the
// hashed rules of lists such as Bad Bits were made from whole CIDs.
var codecs = []uint64{cid.DagProtobuf, cid.Raw, cid.DagCBOR, cid.DagJSON}

// List is all of a node's denylists. Nil denies nothing, at no cost.
type List struct {
	blocker *nopfs.Blocker
	// loaded is closed once the lists have been read. They then had firstRules rules.
	loaded     chan struct{}
	firstRules int
	load       sync.Once
}

// New returns nil if the blocker is nil or has no list.
func New(blocker *nopfs.Blocker) *List {
	if blocker == nil || len(blocker.Denylists) == 0 {
		return nil
	}
	return &List{blocker: blocker, loaded: make(chan struct{})}
}

// Key returns an error that matches provider.ErrDenied if a rule denies the block.
func (l *List) Key(ctx context.Context, key multihash.Multihash) error {
	if l == nil {
		return nil
	}
	if err := l.awaitLoad(ctx); err != nil {
		return err
	}
	tried := codecs[:1]
	if _, hashed := l.rules(); hashed {
		tried = codecs
	}
	for _, codec := range tried {
		if verdict := l.blocker.IsCidBlocked(cid.NewCidV1(codec, key)); verdict.Status != nopfs.StatusNotFound {
			return denial(verdict)
		}
	}
	return nil
}

// Name does the same for an IPNS name, written without /ipns/.
func (l *List) Name(ctx context.Context, name string) error {
	if l == nil {
		return nil
	}
	named, err := path.NewPath("/ipns/" + name)
	if err != nil {
		return err
	}
	if err := l.awaitLoad(ctx); err != nil {
		return err
	}
	return denial(l.blocker.IsPathBlocked(named))
}

// Follow calls changed whenever the lists have gained rules, until ctx ends.
func (l *List) Follow(ctx context.Context, changed func()) {
	if l == nil || l.awaitLoad(ctx) != nil {
		return
	}
	for before := l.firstRules; signal.Sleep(ctx, pollPeriod); {
		if now, _ := l.rules(); now != before {
			before = now
			changed()
		}
	}
}

func (l *List) awaitLoad(ctx context.Context) error {
	l.load.Do(func() { go l.watchLoad() })
	select {
	case <-l.loaded:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("the denylists are still being read: %w", ctx.Err())
	}
}

func (l *List) watchLoad() {
	defer close(l.loaded)
	for before, began := -1, time.Now(); time.Since(began) < longestLoad; before = l.firstRules {
		if l.firstRules, _ = l.rules(); l.firstRules == before {
			return
		}
		time.Sleep(quietPeriod)
	}
}

// rules counts the rules that have been read, and tells whether any is hashed.
// nopfs adds to both without a lock, so only their lengths are read, and a stale
// one is put right by the next poll.
//
//go:norace
func (l *List) rules() (count int, hashed bool) {
	for _, list := range l.blocker.Denylists {
		count += len(list.Entries)
		hashed = hashed || len(list.DoubleHashBlocksDB) > 0
	}
	return count, hashed
}

func denial(verdict nopfs.StatusResponse) error {
	if verdict.Status != nopfs.StatusBlocked {
		return verdict.Error
	}
	return deniedError{filepath.Base(verdict.Filename), verdict.Entry.Line}
}

type deniedError struct {
	list string
	line uint64
}

func (e deniedError) Error() string {
	return fmt.Sprintf("it is denied by line %d of %s", e.line, e.list)
}
func (deniedError) Unwrap() error { return provider.ErrDenied }
