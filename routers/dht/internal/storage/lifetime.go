package storage

import (
	"context"
	"math"
	"time"

	"github.com/ipfs/go-datastore"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// ttlField is where rust-libp2p puts the seconds that a record has left. kad-dht
// does not know the field, and passes it on to its datastore untouched.
const ttlField protowire.Number = 777

// Replica returns a stored record as it is sent to another server, with the life
// that it has left. It is nil if that is under a second.
func Replica(stored *recordpb.Record, maxAge time.Duration) *recordpb.Record {
	seconds := time.Until(receivedAt(stored).Add(maxAge)) / time.Second
	if seconds < 1 {
		return nil
	}
	replica := &recordpb.Record{Key: stored.GetKey(), Value: stored.GetValue()}
	tag := protowire.AppendTag(nil, ttlField, protowire.VarintType)
	replica.ProtoReflect().SetUnknown(protowire.AppendVarint(tag, min(uint64(seconds), math.MaxUint32)))
	return replica
}

// lifeLeft is 0 for a record that does not say.
func lifeLeft(record *recordpb.Record) time.Duration {
	for fields := record.ProtoReflect().GetUnknown(); len(fields) > 0; {
		number, kind, size := protowire.ConsumeField(fields)
		if size < 0 {
			break
		}
		if number == ttlField && kind == protowire.VarintType {
			_, _, tagSize := protowire.ConsumeTag(fields)
			seconds, _ := protowire.ConsumeVarint(fields[tagSize:])
			return time.Duration(min(seconds, math.MaxUint32)) * time.Second
		}
		fields = fields[size:]
	}
	return 0
}

// receivedAt is the zero time if the stamp cannot be read.
func receivedAt(record *recordpb.Record) time.Time {
	at, _ := time.Parse(time.RFC3339Nano, record.GetTimeReceived())
	return at
}

// Aging is a value datastore in which a replica expires with its original.
// kad-dht stamps every record as new, so Aging backdates the stamp.
type Aging struct {
	datastore.Batching
	MaxAge time.Duration
}

// Put implements datastore.Write.
func (a Aging) Put(ctx context.Context, key datastore.Key, data []byte) error {
	var record recordpb.Record
	if err := proto.Unmarshal(data, &record); err != nil {
		return err
	}
	left := lifeLeft(&record)
	if left == 0 {
		return a.Batching.Put(ctx, key, data)
	}
	stamp := time.Now().Add(min(0, left-a.MaxAge))
	// Anyone can send a valid record again, and must not shorten its life so.
	var held recordpb.Record
	if old, err := a.Get(ctx, key); err == nil && proto.Unmarshal(old, &held) == nil && receivedAt(&held).After(stamp) {
		stamp = receivedAt(&held)
	}
	data, err := proto.Marshal(&recordpb.Record{Key: record.GetKey(), Value: record.GetValue(), TimeReceived: stamp.UTC().Format(time.RFC3339Nano)})
	if err != nil {
		return err
	}
	return a.Batching.Put(ctx, key, data)
}
