package provider

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
)

// EachQueued visits the keys that one of the destinations with the given IDs
// has yet to confirm; with nil, those that no destination has confirmed. once
// tells whether the key was asked for by name, and so may be outside the
// strategy. No Provider may have the datastore open.
func EachQueued(ctx context.Context, ds datastore.Batching, destinationIDs []string, visit func(key multihash.Multihash, once bool) error) error {
	return withStore(ctx, ds, destinationIDs, func(s *index.Store) error {
		var states []*index.State
		for _, cursor := range s.Cursors() {
			if state := cursor.State(); !state.Hidden {
				states = append(states, state)
			}
		}
		snapshot := s.Snapshot()
		defer snapshot.Release()
		var arena keyspace.Arena
		for region := range Regions {
			var confirmed uint64
			for i, state := range states {
				delivered := state.Regions[region].Delivered
				if i == 0 || (delivered < confirmed) == (destinationIDs != nil) {
					confirmed = delivered
				}
			}
			err := snapshot.Each(ctx, keyspace.Region(region), confirmed+1, func(e index.Entry) error {
				return visit(arena.Copy(e.Key).Hash, e.Flags&index.Asked != 0)
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// ClearQueued empties every queue, after its keys were handed to another
// provider. No Provider may have the datastore open.
func ClearQueued(ctx context.Context, ds datastore.Batching) error {
	return withStore(ctx, ds, nil, func(s *index.Store) error {
		for _, cursor := range s.Cursors() {
			cursor.Clear()
		}
		return nil
	})
}

// withStore opens an existing store with all its keys indexed.
func withStore(ctx context.Context, ds datastore.Batching, ids []string, use func(*index.Store) error) error {
	if exists, err := ds.Has(ctx, VersionKey); err != nil || !exists {
		return err
	}
	s, err := index.Open(ctx, ds, index.Options{Cursors: ids, AllCursors: ids == nil, Now: time.Now})
	if err != nil {
		return err
	}
	if err = s.Drain(ctx); err == nil {
		err = use(s)
	}
	return errors.Join(err, s.Close())
}
