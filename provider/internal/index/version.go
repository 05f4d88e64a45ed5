package index

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/ipfs/go-datastore"
)

const (
	// Version is the format of a new store.
	Version = 1
	// ExceptionsVersion adds the entries and requests that tell destinations
	// apart. A store takes it only once it needs them, so that most stores can
	// still be read by a release that knows only Version.
	ExceptionsVersion = 2
)

// VersionKey holds the format version as decimal text.
var VersionKey = datastore.RawKey("/version")

// claimVersion marks a new store, and refuses one of another format untouched.
func (x *Index) claimVersion(ctx context.Context) error {
	stored, err := x.ds.Get(ctx, VersionKey)
	switch {
	case errors.Is(err, datastore.ErrNotFound):
		return x.ds.Put(ctx, VersionKey, []byte(strconv.Itoa(Version)))
	case err != nil:
		return fmt.Errorf("reading the version of the provider's store: %w", err)
	case string(stored) == strconv.Itoa(ExceptionsVersion):
		x.exceptionsAllowed.Store(true)
	case string(stored) != strconv.Itoa(Version):
		return fmt.Errorf("the provider's store has format version %.20q and this build reads up to version %d: "+
			"run the release that wrote it, or a later one; the store was not changed", stored, ExceptionsVersion)
	}
	return nil
}

// allowExceptions must precede the first request for some views only.
func (x *Index) allowExceptions(ctx context.Context) error {
	if x.exceptionsAllowed.Load() {
		return nil
	}
	err := x.writeBatch(ctx, VersionKey.String(), func(batch datastore.Write) error {
		return batch.Put(ctx, VersionKey, []byte(strconv.Itoa(ExceptionsVersion)))
	})
	if err != nil {
		return fmt.Errorf("storing the version of the provider's store: %w", err)
	}
	x.exceptionsAllowed.Store(true)
	return nil
}
