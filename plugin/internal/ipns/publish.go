package ipns

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-datastore"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/internal/putwatch"
)

// Router is what Kubo gives its IPNS publisher.
type Router interface {
	routing.Routing
	routinghelpers.ProvideManyRouter
}

// Tap lies between Kubo's IPNS publisher and its router. It drops the records of
// a renewal, which the Republisher sends itself, and leaves to the Republisher
// each destination that a publish missed. The zero value is ready for use.
type Tap struct {
	// republisher is set late, since it needs the publisher, which needs the router.
	republisher atomic.Pointer[Republisher]
}

// Around returns the router for the publisher.
func (t *Tap) Around(router Router) Router { return tapped{router, t} }

type tapped struct {
	Router
	tap *Tap
}

func (t tapped) PutValue(ctx context.Context, key string, value []byte, options ...routing.Option) error {
	if Renewing(ctx) {
		return nil
	}
	put := func(ctx context.Context) error { return t.Router.PutValue(ctx, key, value, options...) }
	name, err := ipns.NameFromRoutingKey([]byte(key))
	if r := t.tap.republisher.Load(); r != nil && err == nil {
		return r.publish(ctx, name, put)
	}
	// The record holds its public key, and the publisher would give up the record's
	// put if that of the key failed.
	if err = put(ctx); err != nil && isPublicKey(key) {
		log.Debugf("publishing a public key: %v", err)
		return nil
	}
	return err
}

// publish runs a put, and queues the name for each outlet that did not confirm it.
func (r *Republisher) publish(ctx context.Context, name ipns.Name, put func(context.Context) error) error {
	own, began := newSubject(name), time.Now()
	var asked sync.Map
	err := put(putwatch.With(ctx, func(destination string, err error) {
		if i := slices.IndexFunc(r.senders, func(s *sender) bool { return s.Name == destination && s.Put != nil }); i >= 0 {
			asked.Store(r.senders[i], true)
			r.senders[i].published(own, began, err)
		}
	}))
	for _, s := range r.senders {
		if _, was := asked.Load(s); !was && s.Kind != KindLocal {
			s.add(own)
		}
	}
	if failed(err) && ctx.Err() == nil {
		return fmt.Errorf("%w\nThe record is stored and will be sent again; see `ipfs name stat`", err)
	}
	return err
}

// Superseding returns a name system in which a publish always replaces the stored
// record. Kubo keeps the sequence number if the value is the same, so a record
// that ends sooner than the one before would lose to it everywhere.
func Superseding(system namesys.NameSystem, records datastore.Read) namesys.NameSystem {
	return superseding{system, records}
}

type superseding struct {
	namesys.NameSystem
	records datastore.Read
}

func (s superseding) Publish(ctx context.Context, key crypto.PrivKey, value path.Path, options ...namesys.PublishOption) error {
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return err
	}
	// The publisher applies its options under its lock, so no renewal comes between.
	raise := func(options *namesys.PublishOptions) {
		data, err := s.records.Get(ctx, namesys.IpnsDsKey(ipns.NameFromPeer(id)))
		if err != nil || options.Sequence != nil {
			return // the publisher reads it too, and reports a failure
		}
		if stored, err := readEntry(data); err == nil && stored.ends.After(options.EOL) && stored.sequence < math.MaxUint64 {
			options.Sequence = new(stored.sequence + 1)
		}
	}
	return s.NameSystem.Publish(ctx, key, value, append(slices.Clip(options), raise)...)
}
