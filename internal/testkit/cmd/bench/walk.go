package main

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/multiformats/go-multihash"

	"herald/provider"
)

const (
	childFill  = "fill"  // indexes the keys in keyspace order, which is quick
	childCount = "count" // walks the keys, and sends them to a destination that only counts
)

var (
	walkCPU  = metric{"CPU a key of an unchanged walk", "%.2f µs"}
	sweepCPU = metric{"CPU a key of the first walk and a whole sweep", "%.2f µs"}
)

var walkScenario = scenario{
	name: "walk", title: "an unchanged walk of all blocks, to a destination that only counts", measure: measureWalk,
	columns: []column{herald}, heraldOnly: true,
	quick: size{keys: 1_000_000, servers: 1}, full: size{keys: 10_000_000, servers: 1},
	rows: []row{{walkCPU, "<= 1.5 times that at 1,000,000 keys"}, {sweepCPU, ""}, {extraMemory, memoryTarget}, {indexSize, "<= 48 B"}},
}

// measureWalk has one child fill the index. A second one, as after a restart,
// walks and sweeps all keys, and then walks them again.
func measureWalk(r *run) (figures, error) {
	idle, _, err := r.startChild(childIdle)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(r.pause(idle, 5*time.Second), idle.stop()); err != nil {
		return nil, err
	}
	filler, _, err := r.startChild(childFill)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(r.awaitChildDone(filler, childFill), r.awaitQuietDisk(filler), filler.stop()); err != nil {
		return nil, err
	}
	counter, url, err := r.startChild(childCount)
	if err != nil {
		return nil, err
	}
	first, _, err := r.measureWindow(counter, url, func() error { return r.awaitChildDone(counter, childCount) })
	if err != nil {
		return nil, err
	}
	if err := r.awaitQuietDisk(counter); err != nil {
		return nil, err
	}
	second, _, err := r.measureWindow(counter, url, func() error {
		if err := errors.Join(os.Remove(doneFile(r.dir, childCount)), os.WriteFile(walkFile(r.dir), nil, 0o600)); err != nil {
			return err
		}
		return r.awaitChildDone(counter, childCount)
	})
	if err = errors.Join(err, counter.stop()); err != nil {
		return nil, err
	}
	keys := float64(r.size.keys)
	stored, err := r.storedBytes(filepath.Join(r.dir, childStore), providerNamespace)
	return figures{
		walkCPU: 1e6 * second[cpu] / keys, sweepCPU: 1e6 * first[cpu] / keys, indexSize: float64(stored) / keys,
		extraMemory: max(first[peakMemory], second[peakMemory]) - idle.peakMebibytes(),
	}, err
}

type counter struct{ keys atomic.Int64 }

func (*counter) Ready() error { return nil }

func (c *counter) Deliver(_ context.Context, batch provider.Batch) (provider.Receipt, error) {
	c.keys.Add(int64(len(batch.Keys)))
	return provider.Receipt{Records: len(batch.Keys), Holders: 1}, nil
}

func (c child) count(ctx context.Context, store datastore.Batching) error {
	config, target := provider.DefaultConfig(), &counter{}
	config.Datastore = namespace.Wrap(store, datastore.NewKey(providerNamespace))
	if c.mode == childCount {
		config.Destinations = []provider.Destination{{Name: "counter", ID: "counter", Target: target}}
	}
	p, err := provider.New(ctx, config)
	if err != nil {
		return err
	}
	defer p.Close()
	if c.mode == childFill {
		err = c.fill(ctx, p)
	} else if err = c.sweep(ctx, p); err == nil && target.keys.Load() < int64(c.keys) {
		err = fmt.Errorf("only %d keys were sent", target.keys.Load())
	}
	if err == nil {
		<-ctx.Done()
	}
	return err
}

func (c child) fill(ctx context.Context, p *provider.Provider) error {
	order := make([]uint64, c.keys) // a position, and the key's number
	for i := range order {
		position := sha256.Sum256(numberedKey(uint64(i)))
		order[i] = uint64(binary.BigEndian.Uint32(position[:]))<<32 | uint64(i)
	}
	slices.Sort(order)
	for numbers := range slices.Chunk(order, 1<<15) {
		keys := make([]multihash.Multihash, len(numbers))
		for i, number := range numbers {
			keys[i] = numberedKey(uint64(uint32(number)))
		}
		if err := p.Adopt(ctx, keys...); err != nil {
			return err
		}
	}
	// A whole walk marks the index as filled.
	p.Start(c.sources(func(_ context.Context, visit func(multihash.Multihash) error) (err error) {
		for i := 0; i < len(order) && err == nil; i++ {
			err = visit(numberedKey(uint64(uint32(order[i]))))
		}
		return err
	}))
	if err := poll(ctx, walkedSince(p, time.Time{}.Add(1))); err != nil {
		return err
	}
	return c.reportDone()
}
