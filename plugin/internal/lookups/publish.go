package lookups

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/provider/kad"
)

// ReadingFirst is a name system that asks the DHTs for a name before it publishes
// it. boxo does so only for a name that is not in the repo, and under a lock that
// all names share. A name that was published from another repo meanwhile would
// get a sequence number that every server refuses.
type ReadingFirst struct {
	namesys.NameSystem
	Records datastore.Datastore
	DHTs    []routing.ValueStore
}

// Publish implements namesys.Publisher.
func (s ReadingFirst) Publish(ctx context.Context, key crypto.PrivKey, value path.Path, options ...namesys.PublishOption) error {
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return err
	}
	name := ipns.NameFromPeer(id)
	ctx = kad.WithPublication(ctx)
	theirs, found := s.newest(ctx, name)
	stored, err := s.Records.Get(ctx, namesys.IpnsDsKey(name))
	if err != nil && !errors.Is(err, datastore.ErrNotFound) {
		return err
	}
	own, published := versionOf(stored)
	asked := namesys.ProcessPublishOptions(options).Sequence
	switch {
	case !found || published && (own == theirs || own.sequence > theirs.sequence):
	case asked != nil && *asked <= theirs.sequence:
		return fmt.Errorf("%w: the DHT has sequence number %d", namesys.ErrInvalidSequence, theirs.sequence)
	case asked != nil:
	case theirs.sequence == math.MaxUint64:
		return errors.New("the DHT has a record with the highest sequence number, which nothing can follow until it expires")
	default:
		options = append(options, namesys.PublishWithSequence(theirs.sequence+1))
	}
	return s.NameSystem.Publish(ctx, key, value, options...)
}

type version struct {
	sequence uint64
	value    string
}

func versionOf(data []byte) (version, bool) {
	record, err := ipns.UnmarshalRecord(data)
	if err != nil {
		return version{}, false
	}
	sequence, sequenceErr := record.Sequence()
	value, valueErr := record.Value()
	if sequenceErr != nil || valueErr != nil {
		return version{}, false
	}
	return version{sequence, value.String()}, true
}

// newest ignores failures: the put that follows meets them again, and reports them.
func (s ReadingFirst) newest(ctx context.Context, name ipns.Name) (newest version, found bool) {
	values := make([][]byte, len(s.DHTs))
	var asking sync.WaitGroup
	for i, dht := range s.DHTs {
		asking.Go(func() { values[i], _ = dht.GetValue(ctx, string(name.RoutingKey())) })
	}
	asking.Wait()
	for _, data := range values {
		if v, ok := versionOf(data); ok && (!found || v.sequence > newest.sequence) {
			newest, found = v, true
		}
	}
	return newest, found
}
