package main

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"flag"
	"net/http"
	"net/http/httptest"
	"net/http/pprof"
	"os"
	"path/filepath"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	pebbleds "github.com/ipfs/go-ds-pebble"
	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"herald/internal/testkit/testswarm"
	"herald/provider"
	"herald/provider/kad"
)

const (
	childCommand = "provider-child"
	childStore   = "store"

	childIdle  = "idle"  // datastore and DHT client, no provider
	childLoad  = "load"  // indexes the keys without sending them
	childSweep = "sweep" // walks the keys and reprovides them on schedule
)

// A child tells its parent how far it is through these files, and the parent
// asks a sweeping one for another walk.
func readyFile(dir, mode string) string { return filepath.Join(dir, mode+".ready") }
func doneFile(dir, mode string) string  { return filepath.Join(dir, mode+".done") }
func walkFile(dir string) string        { return filepath.Join(dir, "walk") }

type child struct {
	mode, dir string
	keys      int
	interval  time.Duration
}

// runChild runs until ctx ends. Its arguments after the flags are bootstrap addresses.
func runChild(ctx context.Context, args []string) error {
	var c child
	flags := flag.NewFlagSet(childCommand, flag.ContinueOnError)
	flags.StringVar(&c.mode, "mode", "", "idle, load, sweep, fill or count")
	flags.StringVar(&c.dir, "dir", "", "directory of the run")
	flags.IntVar(&c.keys, "keys", 0, "number of keys")
	flags.DurationVar(&c.interval, "interval", 0, "reprovide interval")
	if err := flags.Parse(args); err != nil {
		return err
	}
	store, err := pebbleds.NewDatastore(filepath.Join(c.dir, childStore))
	if err != nil {
		return err
	}
	defer store.Close()
	h, err := libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.DisableRelay())
	if err != nil {
		return err
	}
	defer h.Close()
	var bootstrap []peer.AddrInfo
	for _, address := range flags.Args() {
		info, err := peer.AddrInfoFromString(address)
		if err != nil {
			return err
		}
		bootstrap = append(bootstrap, *info)
	}
	client, err := dht.New(h, dht.Mode(dht.ModeClient), dht.BootstrapPeers(bootstrap...))
	if err != nil {
		return err
	}
	defer client.Close()

	profiles := httptest.NewServer(profileHandler())
	defer profiles.Close()
	ready := readyFile(c.dir, c.mode)
	if err := errors.Join(os.WriteFile(ready+".new", []byte(profiles.URL), 0o600), os.Rename(ready+".new", ready)); err != nil {
		return err
	}
	switch c.mode {
	case childIdle:
		<-ctx.Done()
		return nil
	case childFill, childCount:
		return c.count(ctx, store)
	}
	return c.provide(ctx, store, client)
}

func profileHandler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.Handle("/debug/pprof/heap", pprof.Handler("heap"))
	return mux
}

func (c child) provide(ctx context.Context, store datastore.Batching, client *dht.IpfsDHT) error {
	const connsPerWorker = 20 // Kubo's default
	config := provider.DefaultConfig()
	config.Datastore = namespace.Wrap(store, datastore.NewKey(providerNamespace))
	config.Interval = c.interval

	dialer := kad.NewDialer(client.Host(), kad.Limits{
		MaxConnections:    config.Workers.Max * connsPerWorker,
		MaxDialsPerSecond: kad.DefaultMaxDialsPerSecond,
	})
	defer dialer.Close()
	targetConfig := kad.ConfigFor(client, testswarm.WAN)
	targetConfig.Dialer = dialer
	targetConfig.Datastore = namespace.Wrap(store, datastore.NewKey("/peers"))
	targetConfig.Interval = c.interval
	target, err := kad.New(ctx, targetConfig)
	if err != nil {
		return err
	}
	defer target.Close()
	config.Destinations = target.Destinations("wan", func() bool { return true })
	p, err := provider.New(ctx, config)
	if err != nil {
		return err
	}
	defer p.Close()

	if c.mode == childLoad {
		err = c.adopt(ctx, p, config.WalkBatchSize)
	} else {
		err = c.sweep(ctx, p)
	}
	if err == nil {
		<-ctx.Done()
	}
	return err
}

func (c child) adopt(ctx context.Context, p *provider.Provider, batchSize int) error {
	var batch []multihash.Multihash
	err := c.walk(ctx, func(key multihash.Multihash) error {
		if batch = append(batch, key); len(batch) < batchSize {
			return nil
		}
		full := batch
		batch = nil
		return p.Adopt(ctx, full...)
	})
	if err != nil {
		return err
	}
	if err := p.Adopt(ctx, batch...); err != nil {
		return err
	}
	// This returns once all keys are indexed, which the next child would do otherwise.
	if _, err := p.Status(ctx, nil); err != nil {
		return err
	}
	return c.reportDone()
}

func (c child) reportDone() error { return os.WriteFile(doneFile(c.dir, c.mode), nil, 0o600) }

// sweep reports when it has walked and caught up, and again after the walk that
// the parent then asks for.
func (c child) sweep(ctx context.Context, p *provider.Provider) error {
	asked := time.Now()
	caughtUp := func() (bool, error) {
		stats := p.Reports()[0].Stats
		return stats.Queues.PendingRegionReprovides == 0 && stats.Operations.Ongoing.RegionReprovides == 0, nil
	}
	p.Start(c.sources(c.walk))
	if err := poll(ctx, walkedSince(p, asked), caughtUp); err != nil {
		return err
	}
	if err := c.reportDone(); err != nil {
		return err
	}
	if err := poll(ctx, fileExists(walkFile(c.dir))); err != nil {
		return err
	}
	asked = time.Now()
	if err := p.RefreshSchedule(); err != nil {
		return err
	}
	if err := poll(ctx, walkedSince(p, asked)); err != nil {
		return err
	}
	return c.reportDone()
}

func walkedSince(p *provider.Provider, asked time.Time) func() (bool, error) {
	return func() (bool, error) {
		health := p.Health()
		if problem := health.StoreError + health.WalkError; problem != "" {
			return false, errors.New(problem)
		}
		return !health.Walking && !health.LastWalk.Before(asked), nil
	}
}

// sources stand for the strategy "all".
func (child) sources(walk provider.Walk) provider.Sources {
	stored := func(context.Context, multihash.Multihash) error { return nil }
	return provider.Sources{Strategy: walk, Stored: stored, EveryBlock: provider.AllStrategies}
}

// poll waits for each condition in turn.
func poll(ctx context.Context, conditions ...func() (bool, error)) error {
	for len(conditions) > 0 {
		holds, err := conditions[0]()
		if err != nil {
			return err
		}
		if holds {
			conditions = conditions[1:]
			continue
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pollInterval):
		}
	}
	return nil
}

// walk derives the keys from a counter, so that they take no memory.
func (c child) walk(ctx context.Context, visit func(multihash.Multihash) error) error {
	for i := range uint64(c.keys) {
		if err := visit(numberedKey(i)); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func numberedKey(number uint64) multihash.Multihash {
	digest := sha256.Sum256(binary.BigEndian.AppendUint64(nil, number))
	return append(multihash.Multihash{multihash.SHA2_256, sha256.Size}, digest[:]...)
}
