package fxgraph

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	"github.com/multiformats/go-multihash"
	"go.uber.org/fx"

	"herald/migrations"
	"herald/plugin/internal/hooks"
	"herald/plugin/internal/online"
	"herald/provider"
)

// handOverTime leaves most of a five-second shutdown to the rest of the node.
const handOverTime = 2 * time.Second

// handOverOnStop leaves the queue for stock's sweep. Call it before adding the
// hook that closes the provider, so that it runs after.
func handOverOnStop(lifecycle fx.Lifecycle, n *online.Node) {
	if !n.Provider.Resume {
		return // stock would not read it either
	}
	lifecycle.Append(fx.StopHook(func(ctx context.Context) {
		var awaited []string
		to := stockDHTs(n)
		if n.Dual != nil && n.WANIsMandatory() {
			awaited, to = []string{string(online.WANProtocol)}, to[:1]
		}
		reading, cancel := context.WithTimeout(ctx, handOverTime)
		defer cancel()
		handOver := migrations.HandOver{Repo: n.Repo.Datastore(), To: to, Interval: n.Provider.Interval}
		left, err := handOver.Run(ctx, func(visit func(multihash.Multihash, bool) error) error {
			return provider.EachQueued(reading, n.ProviderStore(), awaited, func(key multihash.Multihash, once bool) error {
				if err := reading.Err(); err != nil {
					return err
				}
				return visit(key, once)
			})
		})
		if errors.Is(err, context.DeadlineExceeded) {
			err = errors.New("the queue is too long to copy while shutting down")
		}
		if err != nil {
			log.Errorf("only %d queued keys were left for stock Kubo: %v. Herald has lost none; "+
				"before switching to stock, run it again until `ipfs provide wait` returns", left, err)
		}
	}))
}

// stockDHTs are those that stock would sweep with this config, the public one first.
func stockDHTs(n *online.Node) []migrations.StockDHT {
	if n.Config.Routing.AcceleratedDHTClient.WithDefault(config.DefaultAcceleratedDHTClient) {
		return []migrations.StockDHT{migrations.StockAccelerated}
	}
	return []migrations.StockDHT{migrations.StockWAN, migrations.StockLAN}
}

// takeOverFromStock takes over from stock's sweep in the background. It returns
// a strategy that waits for that, while keys that are added go out as usual.
func takeOverFromStock(lifecycle fx.Lifecycle, n *online.Node, p heir, strategy provider.Selection) provider.Selection {
	takeOver := migrations.TakeOver{
		Repo: n.Repo.Datastore(),
		Keystore: migrations.StockKeystore{
			Dir:  filepath.Join(n.Repo.Path(), node.KeystoreDatastorePath),
			Open: func(slot string) (datastore.Read, func(), error) { return openStockKeystore(n, slot) },
		},
		Interval: n.Provider.Interval,
		Resume:   n.Provider.Resume,
	}
	// Under custom routing stock announces nothing, so its history is of other places.
	if n.Dual != nil {
		if takeOver.Trusted = stockDHTs(n); n.WANIsMandatory() {
			takeOver.Trusted = takeOver.Trusted[:1]
		}
	}
	tried := make(chan struct{})
	endFirstTry := sync.OnceFunc(func() { close(tried) })
	hooks.RunInBackground(lifecycle, func(ctx context.Context) {
		hooks.Retry(ctx, "taking over from stock Kubo's provider", func() error {
			defer endFirstTry()
			found, err := takeOver.Run(ctx, p)
			reportInheritance(found)
			if found.Queued+found.Adopted > 0 {
				// The waiting walk began before these keys came. It would queue those
				// not yet indexed, which Status waits for, and it can remove none.
				_, unindexed := p.Status(ctx, nil)
				err = errors.Join(err, unindexed, p.RefreshSchedule())
			}
			return err
		})
		hooks.Retry(ctx, "deleting an old Kubo's provider keystore", func() error {
			deleted, err := takeOver.Keystore.PurgeOld(ctx, takeOver.Repo)
			if deleted > 0 {
				log.Infof("deleted %d entries of an old Kubo's provider keystore", deleted)
			}
			return err
		})
		if size := takeOver.Keystore.Size(); size > 0 && ctx.Err() == nil {
			// Kubo's own notices go to the output too: the log shows only errors.
			fmt.Printf("Herald no longer needs stock Kubo's provider keystore, which takes %s. To reclaim that, delete %s\n",
				humanize.IBytes(uint64(size)), takeOver.Keystore.Dir)
		}
	})
	return func(ctx context.Context, visit func(multihash.Multihash, provider.StrategySet) error) error {
		select {
		case <-tried:
			return strategy(ctx, visit)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func reportInheritance(found migrations.Inheritance) {
	if found.Queued+found.Adopted > 0 {
		fmt.Printf("Herald took over from stock Kubo's provider: %d queued keys go out now, %d recently announced keys within an interval\n",
			found.Queued, found.Adopted)
	}
	if found.Unreadable > 0 {
		log.Errorf("%d entries of stock Kubo's provide queue were damaged; keys in them that Provide.Strategy does not yield must be provided again", found.Unreadable)
	}
	if found.KeystoreErr != nil {
		log.Errorf("reading stock Kubo's provider keystore: %v; no key is lost, but all are announced at once", found.KeystoreErr)
	}
}

func openStockKeystore(n *online.Node, slot string) (datastore.Read, func(), error) {
	mounts, closeAll, err := node.MountKeystoreDatastores(n.Repo)
	if err != nil {
		return nil, nil, err
	}
	for _, mounted := range mounts {
		if mounted.Prefix.BaseNamespace() == slot {
			return mounted.Datastore, closeAll, nil
		}
	}
	closeAll()
	return nil, nil, fmt.Errorf("Datastore.Spec does not say how to open slot %s", slot)
}
