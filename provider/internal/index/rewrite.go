package index

import (
	"context"
	"math/bits"
	"slices"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// Expire removes the keys that were to be announced only once, unless needed
// says that they must stay.
func (x *Index) Expire(ctx context.Context, needed func(*Entry) bool) error {
	x.writeMu.Lock()
	resets, transient, passing := x.resets, x.manifest.Transient, false
	for view := range x.manifest.Views {
		passing = passing || slices.Max(x.manifest.viewCounts(view).Passing[:]) > 0
	}
	x.writeMu.Unlock()
	if !passing && transient == 0 {
		return nil
	}
	return x.rewrite(ctx, resets, func(found *located) Entry {
		stays := lazily(func() bool { return needed(&found.Entry) })
		return found.changed(len(x.manifest.Views), func(_ int, s progress.Standing) progress.Standing {
			if lasting := s.Kept() && (transient == 0 || s.Seq < transient); s.Live() && !lasting && !stays() {
				s.Flags = 0
			}
			return s
		})
	})
}

// lazily asks at most once, so that all views of a key get the same answer.
func lazily(ask func() bool) func() bool {
	var asked, answer bool
	return func() bool {
		if !asked {
			asked, answer = true, ask()
		}
		return answer
	}
}

const (
	// A step of rewrite ends after this many changes or this long, so that
	// memory is bounded and new keys get their turn at the index.
	rewriteStepChanges = 1 << 14
	rewriteStepTime    = 100 * time.Millisecond
	// It reads subtrees of about this many entries at a time.
	rewritePart = 1 << 11
)

// rewrite replaces each live entry by what decide returns. decide runs under writeMu.
func (x *Index) rewrite(ctx context.Context, resets int, decide func(*located) Entry) error {
	x.mu.Lock()
	next := keyspace.Prefix{Depth: bits.Len(uint(x.entries() / rewritePart))}
	x.mu.Unlock()
	var pacer pacer
	for more := true; more; {
		var err error
		began := time.Now()
		if more, err = x.rewriteStep(ctx, resets, &next, decide); err != nil {
			return err
		}
		pacer.rest(ctx, time.Since(began))
	}
	return nil
}

func (x *Index) rewriteStep(ctx context.Context, resets int, next *keyspace.Prefix, decide func(*located) Entry) (more bool, err error) {
	x.writeMu.Lock()
	defer x.writeMu.Unlock()
	if x.resets != resets {
		return false, ErrReset
	}
	var changes []change
	var arena keyspace.Arena
	began := time.Now()
	for more = true; more && len(changes) < rewriteStepChanges; more = next.First != 0 {
		// Changes are gathered for longer, since each step makes a run of them.
		if took := time.Since(began); took > rewriteStepTime || took > stretch && len(changes) == 0 {
			break
		}
		err := x.scan(ctx, x.runs, scope{within: *next, marks: true}, func(found *located) error {
			if !found.combined().Live() {
				return nil
			}
			if decided := decide(found); decided.differs(&found.Entry) {
				decided.Key = arena.Copy(found.Key)
				changes = append(changes, change{Entry{decided.Key, found.Standing, found.exceptions}, decided})
			}
			return nil
		})
		if err != nil {
			return false, err
		}
		next.First = next.Last() + 1
	}
	return more, x.commitChanges(ctx, changes, x.nextSeq(), nil)
}
