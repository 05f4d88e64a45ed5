package ipns

import (
	"bytes"
	"context"
	"errors"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/keystore"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/go-datastore"
)

// errKeyMoved means that a key was renamed or removed. The next scan tells which.
var errKeyMoved = errors.New("the key has moved")

// renew stores the record that Kubo's republisher would, by the same call, but
// with the TTL and format that it had. It sends it nowhere, and reports false for
// a name that was never published.
func (r *Republisher) renew(ctx context.Context, o subject) (published bool, err error) {
	if o.followed {
		return true, nil
	}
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
	e, err := readEntry(stored)
	if err != nil {
		return false, err
	}
	if extended := now().Add(r.config.Lifetime); extended.After(e.ends) {
		e.ends = extended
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
	err = r.config.Publisher.Publish(context.WithValue(ctx, renewingKey{}, true), key, e.value,
		namesys.PublishWithEOL(e.ends), namesys.PublishWithTTL(e.ttl), namesys.PublishWithIPNSOption(ipns.WithV1Compatibility(e.v1)), unlessReplaced)
	if errors.Is(err, namesys.ErrInvalidSequence) {
		err = unreadable
	}
	return err == nil, err
}

type renewingKey struct{}

// Renewing tells whether a publish is the Republisher's, which touches no network.
func Renewing(ctx context.Context) bool { return ctx.Value(renewingKey{}) != nil }
