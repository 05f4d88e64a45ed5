package migrations

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/multiformats/go-multihash"
)

const (
	recordLifetime = amino.DefaultProvideValidity
	// adoptionSlack covers the time that stock took over a region before it noted
	// it, and the time that adopting takes.
	adoptionSlack = time.Hour
	// historyBits is the longest prefix that counts: enough for a million servers.
	historyBits = 16
	// adoptBatchSize is large because each batch costs a disk sync.
	adoptBatchSize = 1 << 16
)

// adoptionKey holds, while keys are being adopted, the digest of the history that
// they are adopted by, and then the first byte of the positions that are done.
var adoptionKey = datastore.NewKey("/herald/adoption")

// freshness tells which parts of the keyspace can wait for Herald's next slot.
type freshness struct {
	fresh  [1 << historyBits]bool
	some   bool
	digest []byte
}

func (f *freshness) covers(key multihash.Multihash) bool {
	position := sha256.Sum256(key)
	return f.fresh[int(position[0])<<8|int(position[1])]
}

func (t TakeOver) readFreshness(ctx context.Context, now time.Time) (*freshness, error) {
	latestSlot := now.Add(t.Interval + t.Interval/64)
	f, digest := &freshness{}, sha256.New()
	for _, d := range t.Trusted {
		err := eachEntry(ctx, t.Repo, d.history(), func(entry datastore.Key, _ []byte) error {
			digest.Write(entry.Bytes())
			at, first, count, ok := parseHistory(strings.TrimPrefix(entry.String(), d.history().String()+"/"))
			if !ok || at.After(now) || at.Add(recordLifetime-adoptionSlack).Before(latestSlot) {
				return nil
			}
			for i := range count {
				f.fresh[first+i], f.some = true, true
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	f.digest = digest.Sum(nil)
	return f, nil
}

// parseHistory returns an entry's time, and its range of historyBits prefixes.
func parseHistory(name string) (at time.Time, first, count int, ok bool) {
	stamp, prefix, _ := strings.Cut(name, "/")
	seconds, err := strconv.ParseUint(stamp, 16, 40)
	if err != nil || len(prefix) > historyBits {
		return time.Time{}, 0, 0, false
	}
	bits, err := strconv.ParseUint("0"+prefix, 2, historyBits)
	count = 1 << (historyBits - len(prefix))
	return time.Unix(int64(seconds), 0), int(bits) * count, count, err == nil
}

// adopt passes on the keystore's keys whose records outlast the wait for their
// slot. Those that were also queued stay queued.
func (t TakeOver) adopt(ctx context.Context, heir Heir, result *Inheritance) error {
	if t.Interval == 0 || !t.Resume {
		return nil
	}
	f, err := t.readFreshness(ctx, time.Now())
	if err != nil || !f.some {
		return err
	}
	keystore, closeKeystore, err := t.Keystore.openActive(ctx, t.Repo)
	if keystore == nil {
		return err
	}
	defer closeKeystore()
	// A crash took stock's queue with it, so any key may be one that never went out.
	if closed, err := keystore.Has(ctx, keystoreClosedKey); !closed || err != nil {
		return err
	}
	first, err := t.resumePoint(ctx, f.digest)
	if err != nil {
		return err
	}

	var keys []multihash.Multihash
	flush := func() error {
		if err := heir.Adopt(ctx, keys...); err != nil {
			return err
		}
		result.Adopted, keys = result.Adopted+len(keys), keys[:0]
		return nil
	}
	for part, noted := first, 0; part <= 0xff; part++ {
		err := eachEntry(ctx, keystore, keystorePrefix(byte(part)), func(_ datastore.Key, value []byte) error {
			if key, err := multihash.Cast(value); err == nil && len(key) <= longestKey && f.covers(key) {
				keys = append(keys, key)
			}
			if len(keys) < adoptBatchSize {
				return nil
			}
			return flush()
		})
		if err != nil {
			return err
		}
		if result.Adopted+len(keys)-noted < queueBatchSize {
			continue
		}
		if err := flush(); err != nil {
			return err
		}
		noted = result.Adopted
		if err := t.Repo.Put(ctx, adoptionKey, append(bytes.Clone(f.digest), byte(part))); err != nil {
			return err
		}
	}
	return flush()
}

// resumePoint is 0 unless adopting was interrupted and stock has reprovided nothing since.
func (t TakeOver) resumePoint(ctx context.Context, digest []byte) (int, error) {
	stored, err := t.Repo.Get(ctx, adoptionKey)
	if err != nil && !errors.Is(err, datastore.ErrNotFound) {
		return 0, err
	}
	if done, same := bytes.CutPrefix(stored, digest); same && len(done) == 1 {
		return int(done[0]) + 1, nil
	}
	return 0, nil
}
