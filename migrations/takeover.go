package migrations

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"
)

// Heir is the side of a provider that takes over from stock's sweep.
type Heir interface {
	Intake
	StartProviding(force bool, keys ...multihash.Multihash) error
	Adopt(ctx context.Context, keys ...multihash.Multihash) error
}

// TakeOver moves a repo from stock's sweep, which must not be running, to Herald.
//
// There is no record of having done so. It uses up what stock wrote, so whatever
// it finds is new, however often the binaries were swapped.
type TakeOver struct {
	// Repo is the repo's whole datastore.
	Repo     datastore.Batching
	Keystore StockKeystore
	// Trusted are the DHTs whose progress may stand for all of the heir's
	// destinations. With none, no key is adopted.
	Trusted []StockDHT
	// Interval and Resume are the heir's.
	Interval time.Duration
	Resume   bool
}

// Inheritance counts what a TakeOver found.
type Inheritance struct {
	// Queued keys go out at once, and Adopted ones at their next slot.
	Queued, Adopted int
	// Unreadable queue entries were damaged, in whole or in part.
	Unreadable int
	// KeystoreErr is why keys that were recent enough could not be adopted.
	KeystoreErr error
}

// Run must end before the heir walks its strategy, which would queue the keys
// to be adopted. A walk that begins after it drops what is no longer wanted.
// The counts are valid after an error too.
func (t TakeOver) Run(ctx context.Context, heir Heir) (Inheritance, error) {
	var result Inheritance
	if err := withdrawHandOver(ctx, t.Repo); err != nil {
		return result, err
	}
	if err := t.moveQueues(ctx, &queueMover{repo: t.Repo, heir: heir, result: &result}); err != nil {
		return result, err
	}
	// Adopting only saves a burst, so a keystore that fails is given up.
	if err := t.adopt(ctx, heir, &result); ctx.Err() != nil {
		return result, ctx.Err()
	} else if err != nil {
		result.KeystoreErr = err
	}
	return result, t.retireProgress(ctx)
}

func (t TakeOver) moveQueues(ctx context.Context, mover *queueMover) error {
	// Stock empties its buffer whatever ResumeEnabled says, but not its queues.
	if err := mover.moveBuffer(ctx); err != nil {
		return err
	}
	for _, d := range stockDHTs {
		var err error
		if t.Resume {
			err = mover.moveQueue(ctx, d)
		} else {
			err = deleteWhere(ctx, t.Repo, d.queue(), everything)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// retireProgress makes stock, should it come back, announce all that its own walk
// finds. That holds after a crash too, since it needs nothing at shutdown.
func (t TakeOver) retireProgress(ctx context.Context) error {
	for _, d := range stockDHTs {
		if err := deleteWhere(ctx, t.Repo, d.history(), everything); err != nil {
			return err
		}
	}
	return errors.Join(
		t.Keystore.retire(ctx, t.Repo),
		t.Repo.Delete(ctx, adoptionKey),
		t.Repo.Sync(ctx, datastore.NewKey("/")),
	)
}

func everything(datastore.Key, []byte) bool { return true }
