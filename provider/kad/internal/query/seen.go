package query

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	record "github.com/libp2p/go-libp2p-record"
)

const (
	// seenFor bounds the store on a gateway, which sees any number of names once.
	// A record that its owner renews is replaced long before.
	seenFor        = 30 * 24 * time.Hour
	seenSweepPause = 6 * time.Hour
)

// seenWrites orders the writes of routers that share a datastore.
var seenWrites sync.Mutex

// seenValues holds the newest value that the node has seen under each key, so
// that servers cannot take it back to an older one.
type seenValues struct {
	*records.ValueStore
	validator record.Validator
}

func newSeenValues(life context.Context, ds datastore.Datastore, validator record.Validator) seenValues {
	store := records.NewValueStore(ds, validator, seenFor)
	store.StartGC(life, seenSweepPause)
	return seenValues{store, validator}
}

// get leaves out a value that has expired: an owner who has lost the repo starts
// again at sequence number 0, and must be heard in the end.
func (s seenValues) get(ctx context.Context, key string) []byte {
	stored, err := s.Get(ctx, key)
	if err != nil && ctx.Err() == nil {
		log.Warnf("reading the newest value seen: %v", err)
	}
	if stored == nil || s.validator.Validate(key, stored.GetValue()) != nil {
		return nil
	}
	return stored.GetValue()
}

func (s seenValues) put(ctx context.Context, key string, value []byte) {
	seenWrites.Lock()
	defer seenWrites.Unlock()
	err := s.Put(ctx, key, record.MakePutRecord(key, value))
	if err != nil && !errors.Is(err, records.ErrOldRecord) && ctx.Err() == nil {
		log.Warnf("storing the newest value seen: %v", err)
	}
}
