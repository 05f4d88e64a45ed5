package ipns

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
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
	// routerPuts bounds the records on their way to routers that take one at a time.
	routerPuts = 8
	// routerTimeout ends a put that no router's own timeout has ended.
	routerTimeout = time.Minute
)

// Record is a name's signed record.
type Record struct {
	Name   ipns.Name
	Public crypto.PubKey
	Data   []byte
}

// values are the record and, if the name does not contain it, the public key.
func (r Record) values() []kad.Value {
	values := []kad.Value{{Key: string(r.Name.RoutingKey()), Data: r.Data}}
	if _, err := r.Name.Peer().ExtractPublicKey(); errors.Is(err, peer.ErrNoPublicKey) {
		if public, err := crypto.MarshalPublicKey(r.Public); err == nil {
			values = append(values, kad.Value{Key: namesys.PkRoutingKey(r.Name.Peer()), Data: public})
		}
	}
	return values
}

// Outlet is one place to which records go.
type Outlet struct {
	Name string
	// Ready returns why nothing can be sent now. Nil means always ready.
	Ready func() error
	// Put returns the outcome of each record; routing.ErrNotSupported is no failure.
	Put func(ctx context.Context, records []Record) []error
}

// While returns an outlet that drops its records whenever it is not needed.
func (o Outlet) While(needed func() bool) Outlet {
	return Outlet{
		Name: o.Name,
		Ready: func() error {
			if !needed() {
				return nil
			}
			return o.ready()
		},
		Put: func(ctx context.Context, records []Record) []error {
			if !needed() {
				return slices.Repeat([]error{routing.ErrNotSupported}, len(records))
			}
			return o.Put(ctx, records)
		},
	}
}

func (o Outlet) ready() error {
	if o.Ready == nil {
		return nil
	}
	return o.Ready()
}

// DHT is the side of a kad.DHT that takes records.
type DHT interface {
	ReadyForValues() error
	PutValues(ctx context.Context, records []kad.Value) (holders []int, err error)
}

var errNoHolder = errors.New("no DHT server took the record; a newer one may have been published elsewhere")

// ToDHT sends each batch to the DHT that choose returns at the time.
func ToDHT(name string, choose func() DHT) Outlet {
	put := func(ctx context.Context, records []Record) []error {
		var values []kad.Value
		var recordOf []int
		for i, record := range records {
			for _, value := range record.values() {
				values, recordOf = append(values, value), append(recordOf, i)
			}
		}
		outcomes := make([]error, len(records))
		holders, err := choose().PutValues(ctx, values)
		for i, record := range recordOf {
			if err != nil {
				outcomes[record] = err
			} else if holders[i] == 0 {
				outcomes[record] = errNoHolder
			}
		}
		return outcomes
	}
	return Outlet{Name: name, Ready: func() error { return choose().ReadyForValues() }, Put: put}
}

// Putter stores one value, as routing.ValueStore does.
type Putter func(ctx context.Context, key string, value []byte, options ...routing.Option) error

// ToRouters sends every record to each of the routers.
func ToRouters(name string, routers ...Putter) Outlet {
	return Outlet{Name: name, Put: func(ctx context.Context, records []Record) []error {
		outcomes := make([]error, len(records))
		var running errgroup.Group
		running.SetLimit(routerPuts)
		for i, record := range records {
			running.Go(func() error {
				outcomes[i] = putToAll(ctx, routers, record)
				return nil
			})
		}
		_ = running.Wait()
		return outcomes
	}}
}

func putToAll(ctx context.Context, routers []Putter, record Record) error {
	ctx, cancel := context.WithTimeout(ctx, routerTimeout)
	defer cancel()
	outcomes := make([]error, len(routers))
	var running sync.WaitGroup
	for i, put := range routers {
		running.Go(func() { outcomes[i] = putValues(ctx, put, record.values()) })
	}
	running.Wait()
	result := routing.ErrNotSupported
	for _, err := range outcomes {
		if err == nil {
			result = nil
		} else if !errors.Is(err, routing.ErrNotSupported) {
			return err
		}
	}
	return result
}

func putValues(ctx context.Context, put Putter, values []kad.Value) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error: %v", cause)
		}
	}()
	for i, value := range values {
		// Most routers have no place for a public key.
		if err := put(ctx, value.Key, value.Data); err != nil && (i == 0 || !errors.Is(err, routing.ErrNotSupported)) {
			return err
		}
	}
	return nil
}
