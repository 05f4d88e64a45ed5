package kad

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/checksum"
	"herald/internal/signal"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

// savePeriod is how much of the peer map a crash can lose.
const savePeriod = time.Minute

// storedServer is the stored form of a peermap.Record. The map is a cache: a
// region that cannot be read is explored again, so it needs no migrations.
type storedServer struct {
	ID         []byte
	Addrs      [][]byte
	Heard      time.Time
	Answered   time.Time `json:",omitzero"`
	Failures   int       `json:",omitzero"`
	FailedAt   time.Time `json:",omitzero"`
	DialMillis uint16    `json:",omitzero"`
}

func regionKey(region int) datastore.Key { return datastore.RawKey(fmt.Sprintf("/v1/%02x", region)) }

func (d *DHT) loadMap(ctx context.Context) error {
	if d.config.Datastore == nil {
		return nil
	}
	for region := range keyspace.Regions {
		stored, err := checksum.GetJSON[[]storedServer](ctx, d.config.Datastore, regionKey(region))
		if err != nil && !errors.Is(err, datastore.ErrNotFound) && !errors.Is(err, checksum.ErrDamaged) {
			return err
		}
		var records []peermap.Record
		for _, s := range stored {
			id, err := peer.IDFromBytes(s.ID)
			// The filters may be stricter than when the server was learnt.
			info, allowed := d.config.admit(peer.AddrInfo{ID: id, Addrs: parseAddrs(s.Addrs)})
			if err == nil && allowed {
				records = append(records, peermap.Record{
					ID: id, Addrs: packAddrs(info.Addrs), Heard: s.Heard, Answered: s.Answered, Failures: max(0, s.Failures), FailedAt: s.FailedAt,
					DialTook: time.Duration(s.DialMillis) * time.Millisecond,
				})
			}
		}
		d.sender.Restore(records)
	}
	return nil
}

func (d *DHT) keepMap(ctx context.Context) {
	for signal.Sleep(ctx, savePeriod) {
		if err := d.saveMap(ctx); err != nil && ctx.Err() == nil {
			log.Warnf("storing the peer map of %s: %v", d.config.Protocol, err)
		}
	}
}

func (d *DHT) saveMap(ctx context.Context) error {
	changes := d.sender.Tidy()
	if d.config.Datastore == nil || len(changes) == 0 {
		return nil
	}
	batch, err := d.config.Datastore.Batch(ctx)
	if err != nil {
		return err
	}
	for region, records := range changes {
		stored := make([]storedServer, len(records))
		for i, r := range records {
			stored[i] = storedServer{
				ID: []byte(r.ID), Addrs: unpackAddrs(r.Addrs), Heard: r.Heard, Answered: r.Answered, Failures: r.Failures, FailedAt: r.FailedAt,
				DialMillis: uint16(min(r.DialTook.Milliseconds(), math.MaxUint16)),
			}
		}
		if err := checksum.PutJSON(ctx, batch, regionKey(region), stored); err != nil {
			return err
		}
	}
	return batch.Commit(ctx)
}
