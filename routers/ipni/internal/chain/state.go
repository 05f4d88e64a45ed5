package chain

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
)

const formatVersion = "1"

var (
	root       = datastore.RawKey("/")
	versionKey = datastore.RawKey("/version")
	stateKey   = datastore.RawKey("/state")
)

type state struct {
	Head     cid.Cid
	Contexts uint64
	// Addrs are those of the head.
	Addrs []string
}

// checkVersion refuses a store of another format without writing to it.
func checkVersion(ctx context.Context, ds datastore.Datastore) error {
	version, err := ds.Get(ctx, versionKey)
	switch {
	case errors.Is(err, datastore.ErrNotFound):
		return ds.Put(ctx, versionKey, []byte(formatVersion))
	case err != nil:
		return err
	case string(version) != formatVersion:
		return fmt.Errorf("it has format %.20q and this release reads format %s: run the release that wrote it", version, formatVersion)
	}
	return nil
}

func loadState(ctx context.Context, ds datastore.Datastore) (state, error) {
	data, err := ds.Get(ctx, stateKey)
	if errors.Is(err, datastore.ErrNotFound) {
		return state{}, nil
	}
	if err != nil {
		return state{}, err
	}
	s, err := decodeState(data)
	if err != nil {
		return state{}, fmt.Errorf("the record of its head is damaged: %w", err)
	}
	// What was read may not be on disk yet, and an announced head must never be lost.
	return s, ds.Sync(ctx, root)
}

func decodeState(data []byte) (state, error) {
	var s state
	if err := json.Unmarshal(data, &s); err != nil {
		return state{}, err
	}
	if !s.Head.Defined() {
		return state{}, errors.New("it names no advertisement")
	}
	return s, nil
}

// save makes all earlier writes durable, and then s.
func (s state) save(ctx context.Context, ds datastore.Datastore) error {
	data, err := json.Marshal(s)
	if err != nil {
		return err
	}
	if err := ds.Sync(ctx, root); err != nil {
		return err
	}
	if err := ds.Put(ctx, stateKey, data); err != nil {
		return err
	}
	return ds.Sync(ctx, root)
}
