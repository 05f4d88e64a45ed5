package tree

import (
	"context"
	"errors"
	"slices"
	"time"

	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"herald/configschema"
	"herald/internal/signal"
	"herald/provider"
)

// announcer is routers.Announcer.
type announcer interface {
	Destinations(name string, mandatory func() bool) []provider.Destination
}

// openDestinations asks the router for its destinations, and wraps them so that
// deliveries are counted and keep to ExecuteAfter.
func (l *leaf) openDestinations(mandatory func() bool, addrs func() []multiaddr.Multiaddr, takenIDs map[string]bool) {
	name := l.config.Name
	if own, ok := l.router.(announcer); ok {
		l.destinations = own.Destinations(name, mandatory)
	} else {
		l.destinations = []provider.Destination{{Name: name, ID: l.config.Type + " " + name, Target: plainTarget{l}, Mandatory: mandatory, Addrs: addrs}}
	}
	for i := range l.destinations {
		d := &l.destinations[i]
		if takenIDs[d.ID] { // one place under two names, perhaps with other credentials
			d.ID += " " + name
		}
		takenIDs[d.ID] = true
		d.Strategy = l.config.Strategy()
		switch network, isNetwork := d.Target.(provider.Network); {
		case d.Hidden:
		case isNetwork:
			d.Target = meteredNetwork{meteredTarget{d.Target, l}, network}
		case d.Target != nil:
			d.Target = meteredTarget{d.Target, l}
		case d.Mirror != nil:
			d.Mirror = meteredMirror{d.Mirror, l}
		}
	}
}

// deliver runs one delivery after a delay.
func (l *leaf) deliver(ctx context.Context, delay time.Duration, run func() error) error {
	if !signal.Sleep(ctx, delay) {
		return context.Cause(ctx)
	}
	began := time.Now()
	err := run()
	if m := l.meters[configschema.Provide]; err != nil && ctx.Err() != nil {
		m.Abandoned(time.Since(began))
	} else {
		m.Done(time.Since(began), err)
	}
	return err
}

type meteredTarget struct {
	provider.Target
	leaf *leaf
}

func (t meteredTarget) Deliver(ctx context.Context, batch provider.Batch) (receipt provider.Receipt, err error) {
	delay := t.leaf.delay
	if batch.Reprovide {
		delay = 0
	}
	err = t.leaf.deliver(ctx, delay, func() (err error) {
		receipt, err = t.Target.Deliver(ctx, batch)
		return err
	})
	return receipt, err
}

func (t meteredTarget) Verify(ctx context.Context, key multihash.Multihash) (holders, asked int, err error) {
	if verifier, ok := t.Target.(provider.Verifier); ok {
		return verifier.Verify(ctx, key)
	}
	return 0, 0, provider.ErrCannotVerify
}

type meteredNetwork struct {
	meteredTarget
	network provider.Network
}

func (n meteredNetwork) Survey() provider.Survey { return n.network.Survey() }

func (n meteredNetwork) Inspect(ctx context.Context, key multihash.Multihash) (v provider.Verification, err error) {
	if inspector, ok := n.network.(provider.Inspector); ok {
		return inspector.Inspect(ctx, key)
	}
	v.Holders, v.Asked, err = n.Verify(ctx, key)
	return v, err
}

type meteredMirror struct {
	mirror provider.Mirror
	leaf   *leaf
}

func (m meteredMirror) Sync(ctx context.Context, view provider.View) error {
	return m.leaf.deliver(ctx, m.leaf.delay, func() error { return m.mirror.Sync(ctx, view) })
}

func (m meteredMirror) Verify(ctx context.Context, key multihash.Multihash) (holders, asked int, err error) {
	if verifier, ok := m.mirror.(provider.Verifier); ok {
		return verifier.Verify(ctx, key)
	}
	return 0, 0, provider.ErrCannotVerify
}

// plainTarget is a router that knows nothing of the provider.
type plainTarget struct{ leaf *leaf }

func (t plainTarget) Ready() error {
	if router, ok := t.leaf.router.(routinghelpers.ReadyAbleRouter); ok && !router.Ready() {
		return errNotReady
	}
	return nil
}

func (t plainTarget) Deliver(ctx context.Context, batch provider.Batch) (provider.Receipt, error) {
	keys := make([]multihash.Multihash, len(batch.Keys))
	for i, key := range batch.Keys {
		keys[i] = slices.Clone(key.Hash) // the router may keep them
	}
	return provider.Receipt{Records: len(keys), Holders: 1}, t.leaf.provideAll(ctx, keys)
}

var errNotReady = errors.New("the router is not ready")
