package provider

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
	"herald/provider/internal/runner"
	"herald/provider/internal/scheduler"
)

// EachQueued visits the keys that one of the destinations with the given IDs
// has yet to confirm; with nil, those that no destination has confirmed. once
// tells whether the key was asked for by name, and so may be outside the
// strategy. No Provider may have the datastore open.
func EachQueued(ctx context.Context, ds datastore.Batching, destinationIDs []string, visit func(key multihash.Multihash, once bool) error) error {
	return withIndex(ctx, ds, destinationIDs, func(x *index.Index) error {
		stored := map[*index.Cursor]*progress.Destination{}
		for _, cursor := range x.Cursors() {
			if state := cursor.Progress(); !state.Hidden {
				stored[cursor] = state
			}
		}
		snapshot := x.Snapshot()
		defer snapshot.Release()
		var arena keyspace.Arena
		for region := range Regions {
			confirmed := snapshot.Seq * uint64(min(len(stored), 1))
			for _, state := range stored {
				confirmed = min(confirmed, state.Regions[region].Delivered)
			}
			err := snapshot.EachEntry(ctx, keyspace.Region(region), confirmed+1, func(e *index.Entry) error {
				if queued, once := queuedFor(e, stored, destinationIDs != nil); queued {
					return visit(arena.Copy(e.Key).Hash, once)
				}
				return nil
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// queuedFor reports whether any, or else every, destination that covers a key lacks it.
func queuedFor(e *index.Entry, stored map[*index.Cursor]*progress.Destination, anyOne bool) (queued, once bool) {
	queued, once = len(stored) == 0 && e.Live(), e.Flags&progress.Asked != 0
	for cursor, state := range stored {
		switch standing := cursor.Standing(e); {
		case !standing.Live():
		case standing.Seq > state.Regions[e.Position.Region()].Delivered:
			queued, once = true, once || standing.Flags&progress.Asked != 0
		case !anyOne:
			return false, false
		}
	}
	return queued, once
}

// ClearQueued empties every queue, after its keys were handed to another
// provider. No Provider may have the datastore open.
func ClearQueued(ctx context.Context, ds datastore.Batching) error {
	return withIndex(ctx, ds, nil, func(x *index.Index) error {
		walker := runner.NewWalker(x, runner.NewTasks(), runner.WalkConfig{})
		for _, cursor := range x.Cursors() {
			runner.New(runner.Destination{Observe: func(*scheduler.Observation) {}}, cursor, walker).Clear()
		}
		return nil
	})
}

// withIndex opens an existing store with all its keys indexed.
func withIndex(ctx context.Context, ds datastore.Batching, ids []string, use func(*index.Index) error) error {
	if exists, err := ds.Has(ctx, VersionKey); err != nil || !exists {
		return err
	}
	options := index.Options{Inspect: true, Now: time.Now}
	for _, id := range ids {
		options.Destinations = append(options.Destinations, index.Destination{ID: id})
	}
	x, err := index.Open(ctx, ds, options)
	if err != nil {
		return err
	}
	if err = x.Drain(ctx); err == nil {
		err = use(x)
	}
	return errors.Join(err, x.Close())
}
