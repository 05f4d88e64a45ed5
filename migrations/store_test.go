package migrations

import (
	"context"
	"errors"
	"strconv"
	"testing"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/stretchr/testify/require"

	"herald/provider"
)

func memoryStore() datastore.Batching { return dssync.MutexWrap(datastore.NewMapDatastore()) }

func dump(t *testing.T, ds datastore.Read) map[string][]byte {
	entries := map[string][]byte{}
	require.NoError(t, eachEntry(context.Background(), ds, datastore.NewKey("/"), func(key datastore.Key, value []byte) error {
		entries[key.String()] = value
		return nil
	}))
	return entries
}

func load(t *testing.T, entries map[string][]byte) datastore.Batching {
	ds := memoryStore()
	for key, value := range entries {
		require.NoError(t, ds.Put(t.Context(), datastore.RawKey(key), value))
	}
	return ds
}

// failingStore refuses every write after the first few, as if the power had gone.
type failingStore struct {
	datastore.Batching
	writesLeft int
}

var errPowerCut = errors.New("power cut")

func (s *failingStore) Put(ctx context.Context, key datastore.Key, value []byte) error {
	if s.writesLeft--; s.writesLeft < 0 {
		return errPowerCut
	}
	return s.Batching.Put(ctx, key, value)
}

// copyStep writes /<to>/<i> from /<from>/<i>, so it fails if steps run out of order.
func copyStep(from, to string, copies *int) storeStep {
	return func(ctx context.Context, store datastore.Batching, resume []byte, checkpoint func([]byte) error) error {
		next, _ := strconv.Atoi(string(resume))
		for ; next < 3; next++ {
			name := strconv.Itoa(next)
			value, err := store.Get(ctx, datastore.NewKey(from).ChildString(name))
			if err != nil {
				return err
			}
			if err := store.Put(ctx, datastore.NewKey(to).ChildString(name), append([]byte(to), value...)); err != nil {
				return err
			}
			*copies++
			if err := checkpoint([]byte(strconv.Itoa(next + 1))); err != nil {
				return err
			}
		}
		return nil
	}
}

func TestUpgradeResumesAfterAnyWrite(t *testing.T) {
	for writes := 0; ; writes++ {
		store := load(t, map[string][]byte{"/version": []byte("1"), "/a/0": []byte("0"), "/a/1": []byte("1"), "/a/2": []byte("2")})
		var copies int
		steps := []storeStep{copyStep("a", "b", &copies), copyStep("b", "c", &copies)}

		interrupted := upgradeStore(t.Context(), &failingStore{store, writes}, steps)
		if interrupted != nil && writes > 0 {
			require.ErrorIs(t, interrupted, errPowerCut)
			require.ErrorContains(t, upgradeStore(t.Context(), store, nil), "reads up to version 1", "the older release must keep out")
		}
		require.NoError(t, upgradeStore(t.Context(), store, steps))

		after := dump(t, store)
		require.Equal(t, "3", string(after["/version"]))
		for _, name := range []string{"0", "1", "2"} {
			require.Equal(t, "cb"+name, string(after["/c/"+name]))
		}
		require.LessOrEqual(t, copies, 7, "only the work since the last checkpoint is repeated")
		if interrupted == nil {
			require.Greater(t, writes, 12)
			return
		}
	}
}

func TestUpgradeLeavesOtherStoresAlone(t *testing.T) {
	current := strconv.Itoa(provider.FormatVersion)
	for version, problem := range map[string]string{
		current: "",
		strconv.Itoa(provider.LatestFormatVersion):     "",
		strconv.Itoa(provider.LatestFormatVersion + 1): "run the release that wrote it",
		current + upgradingMark + "x":                  "run the release that wrote it",
		"0":                                            "unreadable",
		"01":                                           "unreadable",
		"":                                             "unreadable",
	} {
		store := &failingStore{Batching: load(t, map[string][]byte{"/version": []byte(version)})}
		if err := UpgradeStore(t.Context(), store); problem == "" {
			require.NoError(t, err)
		} else {
			require.ErrorContains(t, err, problem)
		}
		require.Zero(t, store.writesLeft, "version %q", version)
	}
	require.NoError(t, UpgradeStore(t.Context(), &failingStore{Batching: memoryStore()}))
}

func TestEveryVersionHasItsStep(t *testing.T) {
	require.NotContains(t, storeSteps, storeStep(nil))
}

func FuzzParseVersion(f *testing.F) {
	for _, seed := range []string{"1", "2 upgrading ", "2 upgrading a upgrading b", "-1", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, stored string) {
		version, upgrading, resume, ok := parseVersion(stored)
		if text := strconv.Itoa(version); ok && upgrading {
			require.Equal(t, stored, text+upgradingMark+string(resume))
		} else if ok {
			require.Equal(t, stored, text)
		}
	})
}
