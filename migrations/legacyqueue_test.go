package migrations

import (
	"context"
	"errors"
	"fmt"
	"testing"

	boxoprovider "github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
)

func queueTestKeys(t *testing.T, n int) []multihash.Multihash {
	keys := make([]multihash.Multihash, n)
	for i := range keys {
		var err error
		keys[i], err = multihash.Sum(fmt.Append(nil, i), multihash.SHA2_256, -1)
		require.NoError(t, err)
	}
	return keys
}

// repoWithLegacyQueue has boxo's own provider write the queue.
func repoWithLegacyQueue(t *testing.T, keys []multihash.Multihash) datastore.Batching {
	repo := dssync.MutexWrap(datastore.NewMapDatastore())
	legacy, err := boxoprovider.New(repo)
	require.NoError(t, err)
	for _, key := range keys {
		require.NoError(t, legacy.Provide(t.Context(), cid.NewCidV1(cid.Raw, key), true))
	}
	require.NoError(t, legacy.Close())
	return repo
}

// crashingIntake forgets unsynced keys when a Sync fails.
type crashingIntake struct {
	syncsLeft         int
	buffered, durable []multihash.Multihash
}

var errQueueTest = errors.New("injected failure")

func (in *crashingIntake) ProvideOnce(keys ...multihash.Multihash) error {
	in.buffered = append(in.buffered, keys...)
	return nil
}

func (in *crashingIntake) Sync(context.Context) error {
	buffered := in.buffered
	in.buffered = nil
	if in.syncsLeft--; in.syncsLeft < 0 {
		return errQueueTest
	}
	in.durable = append(in.durable, buffered...)
	return nil
}

func fillBacklog(t *testing.T, backlog LegacyBacklog, keys []multihash.Multihash) {
	require.NoError(t, backlog.Fill(t.Context(), func(add func(multihash.Multihash) error) error {
		for _, key := range keys {
			if err := add(key); err != nil {
				return err
			}
		}
		return nil
	}))
}

func TestTakeOverLegacyQueueResumesAfterFailure(t *testing.T) {
	keys := queueTestKeys(t, queueBatchSize+100)
	repo := repoWithLegacyQueue(t, keys)
	intake := &crashingIntake{syncsLeft: 1}

	moved, err := TakeOverLegacyQueue(t.Context(), repo, intake)
	require.ErrorIs(t, err, errQueueTest)
	require.Equal(t, queueBatchSize, moved)

	intake.syncsLeft = 10
	for _, want := range []int{100, 0} {
		moved, err = TakeOverLegacyQueue(t.Context(), repo, intake)
		require.NoError(t, err)
		require.Equal(t, want, moved)
	}
	require.Len(t, intake.durable, len(keys))
	taken := map[string]bool{}
	for _, key := range intake.durable {
		taken[string(key)] = true
	}
	for _, key := range keys {
		require.True(t, taken[string(key)], "lost %s", key)
	}
}

func TestTakeOverLegacyQueueLeavesOtherState(t *testing.T) {
	keys := queueTestKeys(t, 5)
	repo := repoWithLegacyQueue(t, keys[:2])
	fillBacklog(t, LegacyBacklog{Repo: repo}, keys[2:])
	others := []string{"/provider/dsq-provide/00/not-a-cid", "/provider/dsq-bprov/00/AA", "/provider/keystore/active"}
	for _, key := range others {
		require.NoError(t, repo.Put(t.Context(), datastore.NewKey(key), nil))
	}

	intake := &crashingIntake{syncsLeft: 10}
	_, err := TakeOverLegacyQueue(t.Context(), repo, intake)
	require.NoError(t, err)
	require.ElementsMatch(t, keys, intake.durable)
	for _, key := range others {
		kept, err := repo.Has(t.Context(), datastore.NewKey(key))
		require.NoError(t, err)
		require.True(t, kept, key)
	}
}

func TestLegacyBacklogKeepsWhatWasNotAnnounced(t *testing.T) {
	keys := queueTestKeys(t, 10)
	backlog := LegacyBacklog{Repo: dssync.MutexWrap(datastore.NewMapDatastore())}
	fillBacklog(t, backlog, keys)
	fillBacklog(t, backlog, keys) // as after a crash before Herald's queue was cleared

	var announced []multihash.Multihash
	upTo := func(limit int) func(context.Context, []multihash.Multihash) error {
		return func(_ context.Context, batch []multihash.Multihash) error {
			if len(announced) >= limit {
				return errQueueTest
			}
			announced = append(announced, batch...)
			return nil
		}
	}
	removed, err := backlog.Drain(t.Context(), 4, upTo(4))
	require.ErrorIs(t, err, errQueueTest)
	require.Equal(t, 4, removed)

	_, err = backlog.Drain(t.Context(), 4, upTo(len(keys)))
	require.NoError(t, err)
	require.ElementsMatch(t, keys, announced)

	fillBacklog(t, backlog, keys[:3])
	cleared, err := backlog.Clear(t.Context())
	require.NoError(t, err)
	require.Equal(t, 3, cleared)
}
