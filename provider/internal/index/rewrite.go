package index

import (
	"context"
	"errors"
	"time"

	"herald/provider/internal/keyspace"
)

// Expire removes the keys that are not kept, unless spare says otherwise.
func (s *Store) Expire(ctx context.Context, spare func(Entry) bool) error {
	s.writeMu.Lock()
	resets, passing := s.resets, s.manifest.Counts.Passing
	s.writeMu.Unlock()
	if passing == [keyspace.Regions]int64{} {
		return nil
	}
	return s.rewrite(ctx, resets, func(found located) Flags {
		if found.Flags&Kept != 0 || spare(found.Entry) {
			return found.Flags
		}
		return 0
	})
}

const (
	// A step of rewrite ends after this many changes or this long, so that
	// memory is bounded and new keys get their turn at the index.
	rewriteStepChanges = 1 << 15
	rewriteStepTime    = 100 * time.Millisecond
)

var errStepFull = errors.New("step is full")

// rewrite gives each live entry the flags that decide returns.
func (s *Store) rewrite(ctx context.Context, resets int, decide func(located) Flags) error {
	var pacer pacer
	for region := 0; region < keyspace.Regions; {
		var err error
		began := time.Now()
		if region, err = s.rewriteStep(ctx, resets, region, decide); err != nil {
			return err
		}
		pacer.rest(ctx, time.Since(began))
	}
	return nil
}

func (s *Store) rewriteStep(ctx context.Context, resets, region int, decide func(located) Flags) (next int, err error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.resets != resets {
		return 0, ErrReset
	}
	var changes []change
	var arena keyspace.Arena
	for began := time.Now(); region < keyspace.Regions; region++ {
		// Changes are gathered for longer, since each step makes a run of them.
		if took := time.Since(began); took > rewriteStepTime || took > stretch && len(changes) == 0 {
			break
		}
		err := s.scan(ctx, s.runs, keyspace.Region(region), 0, func(found located) error {
			if !found.Live() {
				return nil
			}
			if flags := decide(found); flags != found.Flags {
				found.Key = arena.Copy(found.Key)
				changes = append(changes, change{found.Entry, Entry{found.Key, found.Stamp, flags}})
			}
			if len(changes) == rewriteStepChanges {
				return errStepFull
			}
			return nil
		})
		if errors.Is(err, errStepFull) {
			break // the region is read again, less what this step changes
		}
		if err != nil {
			return 0, err
		}
	}
	return region, s.commitChanges(ctx, changes, s.nextStamp(), nil)
}
