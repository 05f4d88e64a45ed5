package migrations

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/libp2p/go-libp2p-kad-dht/provider/buffered"
	"github.com/libp2p/go-libp2p-kad-dht/provider/keystore"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
)

// notingHeir fails once it has made syncsLeft batches durable.
type notingHeir struct {
	crashingIntake
	forced, adopted []multihash.Multihash
	onAdopt         func()
}

func newHeir() *notingHeir { return &notingHeir{crashingIntake: crashingIntake{syncsLeft: 1000}} }

func (h *notingHeir) StartProviding(force bool, keys ...multihash.Multihash) error {
	if force {
		h.forced = append(h.forced, keys...)
	}
	return h.ProvideOnce(keys...)
}

func (h *notingHeir) Adopt(_ context.Context, keys ...multihash.Multihash) error {
	if h.adopted = append(h.adopted, keys...); h.onAdopt != nil {
		h.onAdopt()
	}
	return nil
}

// stockRepo has kad-dht's own keystore write the keys into slot 0.
func stockRepo(t *testing.T, keys []multihash.Multihash) (TakeOver, datastore.Batching) {
	slot, dir := memoryStore(), t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(dir, "0"), 0o700))
	ks, err := keystore.NewKeystore(slot, keystore.WithPrefixBits(16))
	require.NoError(t, err)
	_, err = ks.Put(t.Context(), keys...)
	require.NoError(t, err)
	require.NoError(t, ks.Close())
	open := func(string) (datastore.Read, func(), error) { return slot, func() {}, nil }
	return TakeOver{
		Repo: memoryStore(), Keystore: StockKeystore{Dir: dir, Open: open},
		Trusted: []StockDHT{StockWAN}, Interval: testInterval, Resume: true,
	}, slot
}

func noteReprovide(t *testing.T, repo datastore.Write, d StockDHT, prefix string, age time.Duration) {
	name := fmt.Sprintf("%08x/%s", time.Now().Add(-age).Unix(), prefix)
	require.NoError(t, repo.Put(t.Context(), d.history().ChildString(name), nil))
}

func sameKeys(t *testing.T, want, got []multihash.Multihash) {
	t.Helper()
	distinct := func(keys []multihash.Multihash) []multihash.Multihash {
		order := func(a, b multihash.Multihash) int { return bytes.Compare(a, b) }
		return slices.CompactFunc(slices.SortedFunc(slices.Values(keys), order), func(a, b multihash.Multihash) bool { return order(a, b) == 0 })
	}
	require.Equal(t, distinct(want), distinct(got))
}

func TestAdoptsOnlyWhatOutlastsTheWaitForItsSlot(t *testing.T) {
	keys := queueTestKeys(t, 300)
	takeOver, _ := stockRepo(t, keys)
	noteReprovide(t, takeOver.Repo, StockWAN, "00", 24*time.Hour)
	noteReprovide(t, takeOver.Repo, StockWAN, "01", 26*time.Hour)
	noteReprovide(t, takeOver.Repo, StockWAN, "10", -time.Hour)
	noteReprovide(t, takeOver.Repo, StockLAN, "11", 0)

	heir := newHeir()
	_, err := takeOver.Run(t.Context(), heir)
	require.NoError(t, err)
	sameKeys(t, slices.DeleteFunc(keys, func(key multihash.Multihash) bool { return sha256.Sum256(key)[0]>>6 != 0 }), heir.adopted)
	require.Equal(t, map[string][]byte{stockActiveSlot.String(): {1}}, dump(t, takeOver.Repo), "stock's progress is used up")

	again, err := takeOver.Run(t.Context(), heir)
	require.NoError(t, err)
	require.Zero(t, again)
	require.Equal(t, map[string][]byte{stockActiveSlot.String(): {1}}, dump(t, takeOver.Repo))
}

func TestAdoptsNothingInDoubt(t *testing.T) {
	for name, spoil := range map[string]func(*TakeOver, datastore.Write){
		"stock crashed":      func(_ *TakeOver, slot datastore.Write) { _ = slot.Delete(t.Context(), keystoreClosedKey) },
		"no reprovides":      func(o *TakeOver, _ datastore.Write) { o.Interval = 0 },
		"long interval":      func(o *TakeOver, _ datastore.Write) { o.Interval = 47 * time.Hour },
		"no resuming":        func(o *TakeOver, _ datastore.Write) { o.Resume = false },
		"other destinations": func(o *TakeOver, _ datastore.Write) { o.Trusted = nil },
		"keystore deleted":   func(o *TakeOver, _ datastore.Write) { _ = os.RemoveAll(o.Keystore.Dir) },
		"keystore damaged": func(o *TakeOver, _ datastore.Write) {
			o.Keystore.Open = func(string) (datastore.Read, func(), error) { return nil, nil, errQueueTest }
		},
	} {
		takeOver, slot := stockRepo(t, queueTestKeys(t, 10))
		noteReprovide(t, takeOver.Repo, StockWAN, "", 0)
		spoil(&takeOver, slot)
		found, err := takeOver.Run(t.Context(), newHeir())
		require.NoError(t, err, name)
		require.Zero(t, found.Adopted, name)
		require.Equal(t, name == "keystore damaged", found.KeystoreErr != nil, name)
	}
}

func TestAdoptingResumes(t *testing.T) {
	keys := queueTestKeys(t, queueBatchSize+500)
	takeOver, _ := stockRepo(t, keys)
	noteReprovide(t, takeOver.Repo, StockWAN, "", 0)

	ctx, interrupt := context.WithCancel(t.Context())
	heir := newHeir()
	heir.onAdopt = interrupt
	_, err := takeOver.Run(ctx, heir)
	require.ErrorIs(t, err, context.Canceled)
	require.Less(t, len(heir.adopted), len(keys))

	_, err = takeOver.Run(t.Context(), heir)
	require.NoError(t, err)
	require.Len(t, heir.adopted, len(keys), "no key twice")
	sameKeys(t, keys, heir.adopted)
}

// stuckSweep holds up stock's buffer until it is closed.
type stuckSweep struct{ entered, closed chan struct{} }

func (s stuckSweep) ProvideOnce(...multihash.Multihash) error {
	close(s.entered)
	<-s.closed
	return nil
}
func (s stuckSweep) Close() error                                    { close(s.closed); return nil }
func (stuckSweep) StartProviding(bool, ...multihash.Multihash) error { return nil }
func (stuckSweep) StopProviding(...multihash.Multihash) error        { return nil }
func (stuckSweep) Clear() int                                        { return 0 }
func (stuckSweep) RefreshSchedule() error                            { return nil }

func TestTakesOverBufferAndQueuesAcrossAFailure(t *testing.T) {
	keys := queueTestKeys(t, 9)
	takeOver, _ := stockRepo(t, nil)
	stuck := stuckSweep{make(chan struct{}), make(chan struct{})}
	stock := buffered.New(stuck, namespace.Wrap(takeOver.Repo, datastore.NewKey("provider")), buffered.WithDsName("bprov"))
	require.NoError(t, stock.ProvideOnce(keys[0]))
	<-stuck.entered
	require.NoError(t, stock.StopProviding(keys[1]))
	require.NoError(t, stock.ProvideOnce(keys[2]))
	require.NoError(t, stock.StartProviding(false, keys[3]))
	require.NoError(t, stock.StartProviding(true, keys[4]))
	require.NoError(t, stock.Close())
	for entry, value := range map[string][]byte{
		"/provider/wan/pqueue/000000000000/01": slices.Concat(keys[5], keys[6]),
		"/provider/lan/pqueue/000000000000":    keys[7],
		"/provider/pqueue/000000000000/1":      slices.Concat(keys[8], keys[0][:9]),
	} {
		require.NoError(t, takeOver.Repo.Put(t.Context(), datastore.NewKey(entry), value))
	}

	heir := newHeir()
	heir.syncsLeft = 1
	_, err := takeOver.Run(t.Context(), heir)
	require.ErrorIs(t, err, errQueueTest)
	heir.syncsLeft = 10
	found, err := takeOver.Run(t.Context(), heir)
	require.NoError(t, err)
	require.Equal(t, Inheritance{Queued: 4, Unreadable: 1}, found)
	sameKeys(t, keys[2:], heir.durable)
	sameKeys(t, keys[3:], heir.forced)
}

func TestHandOverIsNotMistakenForStocksOwn(t *testing.T) {
	keys := queueTestKeys(t, 50)
	takeOver, _ := stockRepo(t, keys)
	handOver := HandOver{Repo: takeOver.Repo, To: []StockDHT{StockWAN}, Interval: testInterval}
	left, err := handOver.Run(t.Context(), func(visit func(multihash.Multihash, bool) error) error {
		for i, key := range keys {
			require.NoError(t, visit(key, i == 7))
		}
		return context.DeadlineExceeded
	})
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.Equal(t, len(keys), left)

	var handed []multihash.Multihash
	require.NoError(t, eachEntry(t.Context(), takeOver.Repo, StockWAN.queue(), func(_ datastore.Key, value []byte) error {
		some, _ := splitMultihashes(value)
		handed = append(handed, some...)
		return nil
	}))
	sameKeys(t, keys, handed)

	found, err := takeOver.Run(t.Context(), newHeir())
	require.NoError(t, err)
	require.Zero(t, found)
	require.Len(t, dump(t, takeOver.Repo), 1)
}

func FuzzStockFormats(f *testing.F) {
	for _, seed := range []string{"6b4a0000/0110", "6b4a0000", "ff/2", "AAABYQ", "\x00\x01a\x00\x00", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, first, count, ok := parseHistory(text); ok {
			require.True(t, first >= 0 && count > 0 && first+count <= 1<<historyBits)
		}
		if _, key, ok := parseBuffered(text); ok {
			require.NotEmpty(t, key)
		}
		if keys, whole := splitMultihashes([]byte(text)); whole {
			require.Equal(t, text, string(slices.Concat(keys...)))
		}
	})
}
