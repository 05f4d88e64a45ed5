package strategy

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/ipfs/boxo/datastore/dshelp"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/multiformats/go-multibase"
	"github.com/multiformats/go-multihash"
)

// The keys of boxo's pinner, in their order. It writes its state before its first pin.
const (
	pinsPrefix     = "/pins"
	directIndex    = "/pins/index/cidDindex/"
	recursiveIndex = "/pins/index/cidRindex/"
	pinnerState    = "/pins/state/dirty"
)

var errCutShort = errors.New("the datastore ended the listing early, which is how it reports a read error")

// eachKey visits the keys that a query yields, until visit returns false.
func (r *reader) eachKey(ctx context.Context, q query.Query, visit func(key string) bool) (err error) {
	q.KeysOnly = true
	results, err := r.Datastore.Query(ctx, q)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, results.Close()) }()
	for r.step(ctx) {
		entry, ok := results.NextSync()
		if entry.Error != nil || !ok || !visit(entry.Key) {
			return entry.Error
		}
	}
	return nil
}

// eachStored visits the multihashes that name the entries under prefix.
//
// It asks the datastore itself, since Kubo's blockstore and filestore report no
// error of a listing. Neither do leveldb and pebble, but no key is lost by that:
// the provider asks Stored before it removes one.
func (r *reader) eachStored(ctx context.Context, prefix datastore.Key, visit func(multihash.Multihash)) {
	err := r.eachKey(ctx, query.Query{Prefix: prefix.String()}, func(name string) bool {
		// An entry that no CID can name is a stray file.
		if key, err := dshelp.DsKeyToMultihash(datastore.RawKey(name[len(prefix.String()):])); err == nil {
			visit(key)
		}
		return true
	})
	if err != nil {
		r.unreadable("the listing of "+prefix.String(), err)
	}
}

// pinned is one pin.
type pinned struct {
	root      cid.Cid
	recursive bool
}

// listPins returns the pins that it can read, and reports a problem if there may
// be more.
//
// The pinner takes a listing that a read error cut short for a whole one, and can
// be locked for long. So its index is read from the datastore, in order, and is
// whole only if a later key follows it.
func (r *reader) listPins(ctx context.Context) (pins []pinned) {
	known, err := r.Datastore.Has(ctx, datastore.RawKey(pinnerState))
	switch {
	case err != nil:
	case known:
		pins, err = r.readPinIndex(ctx)
	default: // nothing was ever pinned, or another plugin has replaced the pinner
		pins, err = r.askPinner(ctx)
	}
	if err != nil {
		r.unreadable("the listing of pins", err)
	}
	return pins
}

func (r *reader) readPinIndex(ctx context.Context) (pins []pinned, err error) {
	var damage error
	ended := errCutShort
	err = r.eachKey(ctx, query.Query{Prefix: pinsPrefix, Orders: []query.Order{query.OrderByKey{}}}, func(key string) bool {
		entry, recursive := strings.CutPrefix(key, recursiveIndex)
		if !recursive {
			var direct bool
			if entry, direct = strings.CutPrefix(key, directIndex); !direct {
				if key > recursiveIndex {
					ended = nil
				}
				return ended != nil
			}
		}
		if root, err := decodePin(entry); err != nil {
			damage = fmt.Errorf("entry %s: %w", key, err)
		} else {
			pins = append(pins, pinned{root, recursive})
		}
		return true
	})
	if err != nil {
		return pins, err
	}
	return pins, errors.Join(damage, ended)
}

func decodePin(entry string) (cid.Cid, error) {
	encoded, _, _ := strings.Cut(entry, "/")
	_, root, err := multibase.Decode(encoded)
	if err != nil {
		return cid.Undef, err
	}
	return cid.Cast(root)
}

func (r *reader) askPinner(ctx context.Context) (pins []pinned, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	drain := func(stream <-chan pin.StreamedPin, recursive bool) error {
		for streamed := range stream {
			if streamed.Err != nil || !r.step(ctx) {
				return streamed.Err
			}
			pins = append(pins, pinned{streamed.Pin.Key, recursive})
		}
		return nil
	}
	// In this order, a direct pin that turns recursive meanwhile is in one list.
	if err = drain(r.Pinner.DirectKeys(ctx, false), false); err == nil {
		err = drain(r.Pinner.RecursiveKeys(ctx, false), true)
	}
	return pins, err
}
