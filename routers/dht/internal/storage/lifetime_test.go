package storage

import (
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	record "github.com/libp2p/go-libp2p-record"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
)

type anyValue struct{}

func (anyValue) Validate(string, []byte) error        { return nil }
func (anyValue) Select(string, [][]byte) (int, error) { return 0, nil }

func TestAReplicaExpiresWithItsOriginal(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		const key = "/v/key"
		newStore := func() *records.ValueStore {
			return records.NewValueStore(Aging{datastore.NewMapDatastore(), 10 * time.Hour}, anyValue{}, 10*time.Hour)
		}
		get := func(store *records.ValueStore) *recordpb.Record {
			held, err := store.Get(t.Context(), key)
			require.NoError(t, err)
			return held
		}
		first, second, third, renewed := newStore(), newStore(), newStore(), newStore()
		put := record.MakePutRecord(key, []byte("value"))
		require.NoError(t, first.Put(t.Context(), key, put))
		time.Sleep(4 * time.Hour)
		require.NoError(t, second.Put(t.Context(), key, Replica(get(first), 10*time.Hour)))
		time.Sleep(4 * time.Hour)
		require.NoError(t, renewed.Put(t.Context(), key, put))
		for _, store := range []*records.ValueStore{third, renewed} {
			require.NoError(t, store.Put(t.Context(), key, Replica(get(second), 10*time.Hour)))
		}

		time.Sleep(2*time.Hour - time.Second)
		assert.NotNil(t, get(third))
		time.Sleep(2 * time.Second)
		assert.Nil(t, get(second))
		assert.Nil(t, get(third))
		assert.NotNil(t, get(renewed), "a replica must not shorten a life")
	})
}

func FuzzLifeLeft(f *testing.F) {
	for _, seed := range []string{"", "\xc8\x30\x05", "\xc8\x30\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01", "\xd2\x29\x01a\xc8\x30", "\xff"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, fields []byte) {
		var sent recordpb.Record
		sent.ProtoReflect().SetUnknown(fields)
		assert.GreaterOrEqual(t, lifeLeft(&sent), time.Duration(0))
	})
}
