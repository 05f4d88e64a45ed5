package migrations

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/ipfs/go-datastore"

	"herald/provider"
)

// storeStep takes the provider's store from one format version to the next.
//
// After an interruption it is called again with its last checkpoint, or nil. It
// must be able to repeat whatever it did after that checkpoint.
type storeStep func(ctx context.Context, store datastore.Batching, resume []byte, checkpoint func([]byte) error) error

// storeSteps[i] upgrades version i+1. Each new provider.FormatVersion adds a step
// here and a fixture under testdata.
var storeSteps = [provider.FormatVersion - 1]storeStep{}

// upgradingMark follows the version, and precedes the checkpoint, while a step is
// under way. The older release then refuses the store, which is in neither format.
const upgradingMark = " upgrading "

// UpgradeStore brings the datastore that provider.New is to be given to
// provider.FormatVersion. It refuses one that the provider cannot read, untouched.
func UpgradeStore(ctx context.Context, store datastore.Batching) error {
	steps := storeSteps[:]
	if stored, err := store.Get(ctx, provider.VersionKey); err == nil {
		// The provider takes the last step by itself, and only when it needs to.
		if version, _, _, ok := parseVersion(string(stored)); ok && version >= provider.LatestFormatVersion {
			steps = make([]storeStep, provider.LatestFormatVersion-1)
		}
	}
	return upgradeStore(ctx, store, steps)
}

func upgradeStore(ctx context.Context, store datastore.Batching, steps []storeStep) error {
	stored, err := store.Get(ctx, provider.VersionKey)
	if errors.Is(err, datastore.ErrNotFound) {
		return nil
	} else if err != nil {
		return fmt.Errorf("reading the version of the provider's store: %w", err)
	}
	latest := len(steps) + 1
	version, upgrading, resume, ok := parseVersion(string(stored))
	switch {
	case !ok:
		return fmt.Errorf("the provider's store has the unreadable format version %.20q; the store was not changed. "+
			"If this release ran on it last, mend that with `ipfs diag datastore put /herald/provider/version %d`", stored, latest)
	case version > latest || version == latest && upgrading:
		if upgrading {
			version++
		}
		return fmt.Errorf("the provider's store has format version %d and this release of Herald reads up to version %d: "+
			"run the release that wrote it, or a later one; the store was not changed", version, latest)
	}
	for ; version < latest; version, resume = version+1, nil {
		if err := runStep(ctx, store, version, steps[version-1], resume); err != nil {
			return fmt.Errorf("upgrading the provider's store from format version %d, which resumes at the next start: %w", version, err)
		}
	}
	return nil
}

func parseVersion(stored string) (version int, upgrading bool, resume []byte, ok bool) {
	number, checkpoint, upgrading := strings.Cut(stored, upgradingMark)
	if checkpoint != "" {
		resume = []byte(checkpoint)
	}
	version, err := strconv.Atoi(number)
	return version, upgrading, resume, err == nil && version >= 1 && number == strconv.Itoa(version)
}

func runStep(ctx context.Context, store datastore.Batching, from int, step storeStep, resume []byte) error {
	// The version never gets to the disk before the work that it stands for.
	setVersion := func(text string) error {
		if err := errors.Join(ctx.Err(), store.Sync(ctx, datastore.NewKey("/"))); err != nil {
			return err
		}
		if err := store.Put(ctx, provider.VersionKey, []byte(text)); err != nil {
			return err
		}
		return store.Sync(ctx, provider.VersionKey)
	}
	checkpoint := func(at []byte) error { return setVersion(strconv.Itoa(from) + upgradingMark + string(at)) }
	if err := checkpoint(resume); err != nil {
		return err
	}
	if err := step(ctx, store, resume, checkpoint); err != nil {
		return err
	}
	return setVersion(strconv.Itoa(from + 1))
}
