package index

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/ipfs/go-datastore"
)

// Version is the format that this package reads and writes.
const Version = 1

// VersionKey holds the format version as decimal text.
var VersionKey = datastore.RawKey("/version")

// claimVersion marks a new store, and refuses one of another format untouched.
func claimVersion(ctx context.Context, ds datastore.Datastore) error {
	stored, err := ds.Get(ctx, VersionKey)
	if errors.Is(err, datastore.ErrNotFound) {
		return ds.Put(ctx, VersionKey, []byte(strconv.Itoa(Version)))
	}
	if err != nil {
		return fmt.Errorf("reading the version of the provider's store: %w", err)
	}
	if string(stored) != strconv.Itoa(Version) {
		return fmt.Errorf("the provider's store has format version %.20q and this build reads version %d: "+
			"run the release that wrote it, or a later one; the store was not changed", stored, Version)
	}
	return nil
}
