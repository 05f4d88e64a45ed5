package ipns

import (
	"bytes"
	"context"
	"errors"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/keystore"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/go-datastore"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/routing"
)

// errKeyMoved means that a key was renamed or removed. The next scan tells which.
var errKeyMoved = errors.New("the key has moved")

// renew stores the record that Kubo's republisher would, by the same call, and
// sends it nowhere. It reports false for a name that was never published.
func (r *Republisher) renew(ctx context.Context, o owner) (published bool, err error) {
	key, current, err := r.key(o.alias)
	if errors.Is(err, keystore.ErrNoSuchKey) || err == nil && !current.name.Equal(o.name) {
		return false, errKeyMoved
	} else if err != nil {
		return false, err
	}
	stored, err := r.config.Records.Get(ctx, namesys.IpnsDsKey(o.name))
	if errors.Is(err, datastore.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	record, err := ipns.UnmarshalRecord(stored)
	if err != nil {
		return false, err
	}
	value, err := record.Value()
	if err != nil {
		return false, err
	}
	eol, err := record.Validity()
	if err != nil {
		return false, err
	}
	if extended := now().Add(r.config.Lifetime); extended.After(eol) {
		eol = extended
	}

	// A `name publish` since the record was read must not be undone by the old
	// value with a higher sequence number. The publisher applies its options under
	// its lock, and refuses sequence 0, which makes this a compare-and-swap.
	var unreadable error
	unlessReplaced := func(options *namesys.PublishOptions) {
		var latest []byte
		if latest, unreadable = r.config.Records.Get(ctx, namesys.IpnsDsKey(o.name)); !bytes.Equal(latest, stored) {
			options.Sequence = new(uint64)
		}
	}
	err = r.config.Publisher.Publish(context.WithValue(ctx, holdKey{}, true), key, value, namesys.PublishWithEOL(eol), unlessReplaced)
	if errors.Is(err, namesys.ErrInvalidSequence) {
		err = unreadable
	}
	return err == nil, err
}

type holdKey struct{}

// Router is what Kubo gives its IPNS publisher.
type Router interface {
	routing.Routing
	routinghelpers.ProvideManyRouter
}

// Holdable returns a router that drops the records of a Republisher, which sends
// them itself. All other calls go through.
func Holdable(router Router) Router { return holdable{router} }

type holdable struct{ Router }

func (h holdable) PutValue(ctx context.Context, key string, value []byte, options ...routing.Option) error {
	if ctx.Value(holdKey{}) != nil {
		return nil
	}
	return h.Router.PutValue(ctx, key, value, options...)
}
