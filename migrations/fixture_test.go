package migrations

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
	"herald/provider"
)

var (
	writeFixture = flag.Bool("write-fixture", false, "write the fixture of the present store format")
	forceFixture = flag.Bool("force", false, "with -write-fixture, replace it; never do so for a released format")

	fixtureTime = time.Date(2026, time.June, 1, 0, 0, 0, 0, time.UTC)
)

func fixturePath(version int) string { return fmt.Sprintf("testdata/store-v%d.json", version) }

// fixtureKeys are the keys that every fixture holds in the named state.
func fixtureKeys(states ...string) (keys []multihash.Multihash) {
	for _, state := range states {
		for i := range 4 {
			key, _ := multihash.Sum(fmt.Append(nil, state, i), multihash.SHA2_256, -1)
			keys = append(keys, key)
		}
	}
	return keys
}

// recorder is a destination that takes everything.
type recorder struct {
	mu   sync.Mutex
	keys []multihash.Multihash
}

func (*recorder) Ready() error { return nil }

func (r *recorder) Deliver(_ context.Context, batch provider.Batch) (provider.Receipt, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, key := range batch.Keys {
		r.keys = append(r.keys, slices.Clone(key.Hash))
	}
	return provider.Receipt{Records: len(batch.Keys), Holders: 1}, nil
}

// during returns what arrives in that much virtual time.
func (r *recorder) during(d time.Duration) []multihash.Multihash {
	time.Sleep(d)
	r.mu.Lock()
	defer r.mu.Unlock()
	keys := r.keys
	r.keys = nil
	return keys
}

const testInterval = 22 * time.Hour

// openProvider runs in a synctest bubble, with its clock set to from.
func openProvider(t *testing.T, store datastore.Batching, from time.Time) (*provider.Provider, *recorder) {
	opened, sent := time.Now(), &recorder{}
	config := provider.DefaultConfig()
	config.Datastore, config.Interval = store, testInterval
	config.Destinations = []provider.Destination{{Name: "fixture", ID: "fixture", Target: sent}}
	config.Now = func() time.Time { return from.Add(time.Since(opened)) }
	p, err := provider.New(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, p.Close()) })
	return p, sent
}

func walkOf(keys []multihash.Multihash) provider.Sources {
	return provider.Sources{Strategy: func(_ context.Context, visit func(multihash.Multihash) error) error {
		for _, key := range keys {
			if err := visit(key); err != nil {
				return err
			}
		}
		return nil
	}}
}

// journalWatcher reports the moment at which keys are journalled but not indexed.
type journalWatcher struct {
	datastore.Batching
	journalled func()
}

func (w *journalWatcher) Put(ctx context.Context, key datastore.Key, value []byte) error {
	err := w.Batching.Put(ctx, key, value)
	if strings.HasPrefix(key.String(), "/journal/") {
		w.journalled()
	}
	return err
}

func generateFixture(t *testing.T) (fixture map[string][]byte) {
	virtualtime.Test(t, func(t *testing.T) {
		store := memoryStore()
		p, sent := openProvider(t, store, fixtureTime)
		require.NoError(t, p.StartProviding(false, fixtureKeys("kept", "removed")...))
		require.NoError(t, p.ProvideOnce(fixtureKeys("sent once")...))
		p.Start(provider.Sources{})
		require.Len(t, sent.during(time.Minute), 12)
		require.NoError(t, p.Close())

		p, sent = openProvider(t, store, fixtureTime.Add(time.Minute))
		p.Start(walkOf(fixtureKeys("kept")))
		require.NoError(t, p.Reprovide(t.Context()))
		require.ElementsMatch(t, fixtureKeys("kept"), sent.during(time.Minute))
		require.NoError(t, p.Close())

		p, _ = openProvider(t, &journalWatcher{store, func() { fixture = dump(t, store) }}, fixtureTime.Add(2*time.Minute))
		require.NoError(t, p.StartProviding(false, fixtureKeys("queued")...))
		require.NoError(t, p.ProvideOnce(fixtureKeys("once")...))
		time.Sleep(time.Minute)
		require.NoError(t, p.StartProviding(false, fixtureKeys("journalled")...))
		require.NoError(t, p.Sync(t.Context()))
	})
	return fixture
}

// checkFixture tells each state of a key by when it goes out.
func checkFixture(t *testing.T, fixture map[string][]byte) {
	virtualtime.Test(t, func(t *testing.T) {
		store := load(t, fixture)
		require.NoError(t, UpgradeStore(t.Context(), store))
		p, sent := openProvider(t, store, fixtureTime.Add(3*time.Minute))
		p.Start(provider.Sources{})
		require.ElementsMatch(t, fixtureKeys("queued", "once", "journalled"), sent.during(time.Minute))
		require.NoError(t, p.Reprovide(t.Context()))
		require.ElementsMatch(t, fixtureKeys("kept", "queued", "journalled"), sent.during(time.Minute))
		for key := range dump(t, store) {
			require.False(t, strings.HasPrefix(key, "/aside"), "%s was taken for damaged", key)
		}
	})
}

func TestFixtures(t *testing.T) {
	fresh := generateFixture(t)
	checkFixture(t, fresh)
	if *writeFixture {
		path := fixturePath(provider.FormatVersion)
		if !*forceFixture {
			require.NoFileExists(t, path, "later releases must open this one; -force replaces it")
		}
		text, err := json.MarshalIndent(fresh, "", "\t")
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(path, append(text, '\n'), 0o644))
	}
	for version := 1; version <= provider.FormatVersion; version++ {
		t.Run(fmt.Sprint("version ", version), func(t *testing.T) {
			text, err := os.ReadFile(fixturePath(version))
			require.NoError(t, err, "go test ./migrations -run TestFixtures -write-fixture")
			var fixture map[string][]byte
			require.NoError(t, json.Unmarshal(text, &fixture))
			require.Equal(t, fmt.Sprint(version), string(fixture[provider.VersionKey.String()]))
			checkFixture(t, fixture)
		})
	}
}
