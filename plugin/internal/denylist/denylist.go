// Package denylist says which keys and names the denylists of Kubo's nopfs plugin block.
//
// It reads the files that the node has loaded. Like the node, it follows lines that
// are appended to them; other edits, and new lists, count from the next start.
//
// It cannot ask nopfs. That fills a map in the background without a lock, and a
// look-up at the wrong moment would end the process. Nor does nopfs say when a list
// has been read or has grown.
package denylist

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ipfs-shipyard/nopfs"
	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider"
)

const (
	// freshFor is how long look-ups go without checking whether a file has grown.
	freshFor   = 20 * time.Millisecond
	pollPeriod = time.Second
)

// List is all of a node's denylists. Nil denies nothing, at no cost.
type List struct {
	mu      sync.Mutex
	files   []*file
	checked time.Time
	// growths counts the checks, after the first, that found new rules.
	growths int
}

// New returns nil if the blocker is nil or has no list.
func New(blocker *nopfs.Blocker) *List {
	if blocker == nil || len(blocker.Denylists) == 0 {
		return nil
	}
	l := &List{}
	for _, path := range slices.Sorted(maps.Keys(blocker.Denylists)) {
		l.files = append(l.files, newFile(path))
	}
	return l
}

// Key returns an error that matches provider.ErrDenied if a rule denies the block.
func (l *List) Key(key multihash.Multihash) error {
	if l == nil {
		return nil
	}
	return l.ask(func(f *file) (rule, bool) { return f.forKey(key) })
}

// Name does the same for an IPNS name, written without /ipns/.
func (l *List) Name(_ context.Context, name string) error {
	if l == nil {
		return nil
	}
	return l.ask(func(f *file) (rule, bool) { return f.forName(name) })
}

// ask lets the first list decide that has a rule.
func (l *List) ask(find func(*file) (rule, bool)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refresh()
	for _, f := range l.files {
		if r, found := find(f); found && r.allows {
			return nil
		} else if found {
			return deniedError{filepath.Base(f.path), r.line}
		}
	}
	return nil
}

// Follow calls changed whenever the lists have gained rules, until ctx ends.
func (l *List) Follow(ctx context.Context, changed func()) {
	for seen := 0; l != nil && ctx.Err() == nil; signal.Sleep(ctx, pollPeriod) {
		l.mu.Lock()
		l.refresh()
		growths := l.growths
		l.mu.Unlock()
		if growths != seen {
			seen = growths
			changed()
		}
	}
}

func (l *List) refresh() {
	if time.Since(l.checked) < freshFor {
		return
	}
	for _, f := range l.files {
		if f.readOn() && !l.checked.IsZero() {
			l.growths++
		}
	}
	l.checked = time.Now()
}

type deniedError struct {
	list string
	line uint32
}

func (e deniedError) Error() string {
	return fmt.Sprintf("it is denied by line %d of %s", e.line, e.list)
}
func (deniedError) Unwrap() error { return provider.ErrDenied }
