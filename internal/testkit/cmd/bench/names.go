package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/keystore"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/boxo/routing/offline"
	"github.com/ipfs/go-datastore"
	pebbleds "github.com/ipfs/go-ds-pebble"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"herald/internal/testkit/testswarm"
)

const namedPath = "/ipfs/bafkqaaa"

var (
	firstFindNode = metric{"FIND_NODE, start and first pass", "%.0f"}
	laterFindNode = metric{"FIND_NODE, next period", "%.0f"}
	putValue      = metric{"PUT_VALUE, both", "%.0f"}
	namesResolved = metric{"Names that a stock client resolves", "%.2f%%"}

	namesScenario = scenario{
		name: "ipns", title: "republishing IPNS names", measure: measureNames, columns: []column{herald, stock},
		quick: size{100, 150, time.Minute}, full: size{1000, 1000, 5 * time.Minute}, keepRecords: true,
		rows: []row{{firstFindNode, "ratio <= 0.1"}, {laterFindNode, "ratio <= 0.1"}, {putValue, ""}, {namesResolved, "100%"}},
	}
)

// measureNames starts a node whose names no server has, and lets it republish them twice.
func measureNames(r *run) (figures, error) {
	if r.size.interval < time.Minute {
		return nil, errors.New("the interval is Ipns.RepublishPeriod here, which must be a minute or more")
	}
	repo := filepath.Join(r.dir, "publisher")
	if err := r.initRepo(repo); err != nil {
		return nil, err
	}
	names, err := r.storeNames(repo)
	if err != nil {
		return nil, err
	}
	d, err := r.startDaemon(repo, r.column.settings, settings{
		"Ipns.RepublishPeriod": strconv.Quote(r.size.interval.String()),
		// The peer map trusts what it knows for half of this: an eighth of the period, as by default.
		"Provide.DHT.Interval": strconv.Quote((r.size.interval / 4).String()),
	})
	if err != nil {
		return nil, err
	}
	var after [2]testswarm.Traffic
	for pass := range after {
		err := r.await(d.process, "the names to be republished", r.deliveryLimit(), func() (done bool, err error) {
			after[pass], err = r.swarm.Traffic(testswarm.Anyone)
			return after[pass].PutValue >= int64((pass+1)*len(names)*r.holders), err
		})
		if err != nil {
			return nil, err
		}
	}
	d.kill() // or the client could get the records from it
	resolved, err := r.resolveAsStock(names)
	return figures{
		firstFindNode: float64(after[0].FindNode),
		laterFindNode: float64(after[1].FindNode - after[0].FindNode),
		putValue:      float64(after[1].PutValue),
		namesResolved: 100 * float64(resolved) / float64(len(names)),
	}, err
}

// storeNames leaves what `key gen` and `name publish --allow-offline` would, for seeded keys.
func (r *run) storeNames(repo string) (names []ipns.Name, err error) {
	keys, err := keystore.NewFSKeystore(filepath.Join(repo, "keystore"))
	if err != nil {
		return nil, err
	}
	value, err := path.NewPath(namedPath)
	if err != nil {
		return nil, err
	}
	store, err := pebbleds.NewDatastore(filepath.Join(repo, "pebbleds"))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	publisher := namesys.NewIPNSPublisher(offline.NewOfflineRouter(datastore.NewMapDatastore(), ipns.Validator{}), store)
	random := rand.NewChaCha8([32]byte{})
	for i := range r.size.keys {
		key, _, err := crypto.GenerateEd25519Key(random)
		if err != nil {
			return nil, err
		}
		id, err := peer.IDFromPrivateKey(key)
		if err := errors.Join(err, keys.Put(fmt.Sprint("name", i), key), publisher.Publish(r.ctx, key, value)); err != nil {
			return nil, err
		}
		names = append(names, ipns.NameFromPeer(id))
	}
	return names, nil
}

func (r *run) resolveAsStock(names []ipns.Name) (int64, error) {
	repo := filepath.Join(r.dir, "client")
	if err := r.initRepo(repo); err != nil {
		return 0, err
	}
	client, err := r.startDaemon(repo, providingOff)
	if err != nil {
		return 0, err
	}
	if err := r.pause(client.process, settleTime); err != nil {
		return 0, err
	}
	var resolved atomic.Int64
	var asking errgroup.Group
	asking.SetLimit(4)
	for _, name := range names {
		asking.Go(func() error {
			reply, err := fetch(r.ctx, http.MethodPost, client.url+"/api/v0/name/resolve?nocache=true&arg="+name.String(), "", nil)
			if err == nil && bytes.Contains(reply, []byte(namedPath)) {
				resolved.Add(1)
			}
			return r.ctx.Err()
		})
	}
	err = asking.Wait()
	return resolved.Load(), err
}
