package ipns

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"golang.org/x/sync/errgroup"

	"herald/provider/kad"
)

const (
	// routerCalls bounds the calls under way to a router that takes one name at a time.
	routerCalls = 8
	// routerTimeout ends a call that the router's own timeout has not ended.
	routerTimeout = time.Minute
)

// Record is a name's signed record.
type Record struct {
	Name ipns.Name
	Data []byte
}

func routingKey(name ipns.Name) string { return string(name.RoutingKey()) }

func isPublicKey(key string) bool { return strings.HasPrefix(key, "/pk/") }

// values are the record and, if the name does not contain it, the public key.
func (r Record) values() []kad.Value {
	values := []kad.Value{{Key: routingKey(r.Name), Data: r.Data}}
	if _, err := r.Name.Peer().ExtractPublicKey(); !errors.Is(err, peer.ErrNoPublicKey) {
		return values
	}
	if public, err := r.publicKey(); err == nil {
		values = append(values, kad.Value{Key: namesys.PkRoutingKey(r.Name.Peer()), Data: public})
	}
	return values
}

func (r Record) publicKey() ([]byte, error) {
	record, err := ipns.UnmarshalRecord(r.Data)
	if err != nil {
		return nil, err
	}
	public, err := record.PubKey()
	if err != nil {
		return nil, err
	}
	return crypto.MarshalPublicKey(public)
}

// Kind says what sort of place an outlet is.
type Kind int

// The kinds of outlet.
const (
	KindDHT Kind = iota
	// KindRouter is an HTTP router, pubsub, or a router of another plugin.
	KindRouter
	// KindLocal is the node's own store, which a publish fills as it puts to a DHT.
	KindLocal
)

// Outlet is one place to which records go, or in which they are looked for. For
// both, routing.ErrNotSupported is no failure.
type Outlet struct {
	Name string
	Kind Kind
	// Ready returns why nothing can be sent now. Nil means always ready.
	Ready func() error
	// Put calls done, perhaps concurrently, with the outcome of each record. It is
	// nil for a place that is only read.
	Put func(ctx context.Context, records []Record, done func(i int, err error))
	// Get calls found, perhaps concurrently, with what the place holds for each
	// name, valid or not. It returns the outcome of each look-up.
	Get func(ctx context.Context, names []ipns.Name, found func(i int, data []byte)) []error
	// Release, unless nil, stops the place from repeating a name by itself.
	Release func(ipns.Name)
}

// While returns an outlet that abstains whenever it is not needed.
func (o Outlet) While(needed func() bool) Outlet {
	return Outlet{
		Name: o.Name, Kind: o.Kind,
		Ready: func() error {
			if !needed() {
				return nil
			}
			return o.ready()
		},
		Put: func(ctx context.Context, records []Record, done func(int, error)) {
			if needed() {
				o.Put(ctx, records, done)
				return
			}
			for i := range records {
				done(i, routing.ErrNotSupported)
			}
		},
		Get: func(ctx context.Context, names []ipns.Name, found func(int, []byte)) []error {
			if !needed() {
				return make([]error, len(names))
			}
			return o.Get(ctx, names, found)
		},
	}
}

func (o Outlet) ready() error {
	if o.Ready == nil {
		return nil
	}
	return o.Ready()
}

// failed tells a failure from success and from abstaining.
func failed(err error) bool { return err != nil && !errors.Is(err, routing.ErrNotSupported) }

// DHT is the side of a kad.DHT that deals with records by region.
type DHT interface {
	ReadyForValues() error
	PutValues(ctx context.Context, records []kad.Value) (holders []int, err error)
	GetValues(ctx context.Context, keys []string, found func(kad.Value)) error
}

var errNoHolder = errors.New("no DHT server took the record; a newer one may have been published elsewhere")

// ToDHT deals with a batch of names at a time.
func ToDHT(name string, d DHT) Outlet {
	put := func(ctx context.Context, records []Record, done func(int, error)) {
		var values []kad.Value
		var first []int
		for _, record := range records {
			first, values = append(first, len(values)), append(values, record.values()...)
		}
		holders, err := d.PutValues(ctx, values)
		for i := range records {
			if err == nil && holders[first[i]] == 0 {
				done(i, errNoHolder)
			} else {
				done(i, err)
			}
		}
	}
	get := func(ctx context.Context, names []ipns.Name, found func(int, []byte)) []error {
		keys, index := make([]string, len(names)), map[string]int{}
		for i, name := range names {
			keys[i], index[routingKey(name)] = routingKey(name), i
		}
		err := d.GetValues(ctx, keys, func(value kad.Value) { found(index[value.Key], value.Data) })
		return slices.Repeat([]error{err}, len(names))
	}
	return Outlet{Name: name, Kind: KindDHT, Ready: d.ReadyForValues, Put: put, Get: get}
}

// Either is whichever outlet choose returns at the time.
func Either(name string, kind Kind, choose func() Outlet) Outlet {
	return Outlet{
		Name: name, Kind: kind,
		Ready: func() error { return choose().ready() },
		Put:   func(ctx context.Context, records []Record, done func(int, error)) { choose().Put(ctx, records, done) },
		Get: func(ctx context.Context, names []ipns.Name, found func(int, []byte)) []error {
			return choose().Get(ctx, names, found)
		},
	}
}

// Store takes one value at a time. Put is nil if it is only read.
type Store struct {
	Put func(ctx context.Context, key string, value []byte) error
	// Get returns nil or routing.ErrNotFound if there is no record.
	Get func(ctx context.Context, key string) ([]byte, error)
}

// StoreOf returns a router's Store.
func StoreOf(router routing.ValueStore) Store {
	return Store{
		Put: func(ctx context.Context, key string, value []byte) error { return router.PutValue(ctx, key, value) },
		Get: func(ctx context.Context, key string) ([]byte, error) { return router.GetValue(ctx, key) },
	}
}

// ToStore deals with a few names at a time, each in a call of its own.
func ToStore(name string, kind Kind, store Store) Outlet {
	outlet := Outlet{Name: name, Kind: kind}
	outlet.Get = func(ctx context.Context, names []ipns.Name, found func(int, []byte)) []error {
		outcomes := make([]error, len(names))
		callEach(ctx, len(names), func(ctx context.Context, i int) error {
			data, err := store.Get(ctx, routingKey(names[i]))
			if len(data) > 0 {
				found(i, data)
			}
			if len(data) > 0 || errors.Is(err, routing.ErrNotFound) {
				return nil
			}
			return err
		}, func(i int, err error) { outcomes[i] = err })
		return outcomes
	}
	if store.Put != nil {
		outlet.Put = func(ctx context.Context, records []Record, done func(int, error)) {
			callEach(ctx, len(records), func(ctx context.Context, i int) error { return store.put(ctx, records[i]) }, done)
		}
	}
	return outlet
}

func (s Store) put(ctx context.Context, record Record) error {
	for _, value := range record.values() {
		// Most routers have no place for a public key.
		if err := s.Put(ctx, value.Key, value.Data); failed(err) || err != nil && !isPublicKey(value.Key) {
			return err
		}
	}
	return nil
}

func callEach(ctx context.Context, count int, call func(context.Context, int) error, done func(int, error)) {
	var running errgroup.Group
	running.SetLimit(routerCalls)
	for i := range count {
		running.Go(func() error {
			done(i, callOne(ctx, i, call))
			return nil
		})
	}
	_ = running.Wait() // done has had every outcome
}

func callOne(ctx context.Context, i int, call func(context.Context, int) error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error: %v", cause)
		}
	}()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	ctx, cancel := context.WithTimeout(ctx, routerTimeout)
	defer cancel()
	return call(ctx, i)
}
