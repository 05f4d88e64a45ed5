package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/keystore"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"

	"herald/internal/testkit/testswarm/control"
)

const (
	stalePath = "/ipfs/bafkqaalb"
	// staleEvery is the spacing, among a name's holders, of those with an old record.
	staleEvery = 4
	// trailingTime lets the requests that follow an answer reach the servers.
	trailingTime = 2 * time.Second
)

// asker is a node whose look-ups are timed. Its names and keys are its own, since
// a resolve repairs holders for whoever comes next.
type asker struct {
	*daemon
	run     *run
	id      peer.ID
	figures figures
	live    []control.Server
	source  *rand.ChaCha8

	published []ipns.Name
	wrong     atomic.Int64
}

func newAsker(r *run, d *daemon, f figures) (*asker, error) {
	a := &asker{daemon: d, run: r, figures: f, source: rand.NewChaCha8(sha256.Sum256([]byte(filepath.Base(d.repo))))}
	reply, err := fetch(r.ctx, http.MethodPost, d.url+"/api/v0/id", "", nil)
	if err != nil {
		return nil, err
	}
	var identity struct{ ID peer.ID }
	if err := json.Unmarshal(reply, &identity); err != nil {
		return nil, err
	}
	a.id = identity.ID
	servers, err := r.swarm.Servers()
	a.live = slices.DeleteFunc(servers, func(s control.Server) bool { return !s.Live })
	return a, err
}

// operation is a command, and what its reply must contain.
type operation struct{ command, answer string }

func prepare(count int, one func() (operation, error)) (operations []operation, err error) {
	operations = make([]operation, count)
	for i := 0; i < count && err == nil; i++ {
		operations[i], err = one()
	}
	return operations, err
}

func idOf(server control.Server) string {
	return server.Address[strings.LastIndexByte(server.Address, '/')+1:]
}

// found returns the end of the query event that gives a server as a result.
func found(server control.Server, event routing.QueryEventType) string {
	addr, id, _ := strings.Cut(server.Address, "/p2p/")
	return fmt.Sprintf(`{"ID":%q,"Addrs":[%q]}],"Type":%d`, id, addr, event)
}

func (a *asker) prepareProvider() (operation, error) {
	key, err := multihash.Sum(fmt.Append(nil, a.source.Uint64()), multihash.SHA2_256, -1)
	if err != nil {
		return operation{}, err
	}
	provider := a.live[0]
	return operation{"routing/findprovs?num-providers=1&arg=" + cid.NewCidV1(cid.Raw, key).String(), found(provider, routing.Provider)},
		a.run.swarm.SetProvider(key, provider.Number)
}

func (a *asker) preparePeer() (operation, error) {
	server := a.live[rand.New(a.source).IntN(len(a.live))]
	return operation{"routing/findpeer?arg=" + idOf(server), found(server, routing.FinalPeer)}, nil
}

func (a *asker) newName() (crypto.PrivKey, ipns.Name, error) {
	key, _, err := crypto.GenerateEd25519Key(a.source)
	if err != nil {
		return nil, ipns.Name{}, err
	}
	id, err := peer.IDFromPrivateKey(key)
	return key, ipns.NameFromPeer(id), err
}

func (a *asker) prepareResolve() (operation, error) {
	key, name, err := a.newName()
	if err != nil {
		return operation{}, err
	}
	holders, err := a.run.swarm.Closest(name.RoutingKey())
	var stale []int
	for i := 0; i < len(holders); i += staleEvery {
		stale = append(stale, holders[i])
	}
	return operation{"name/resolve?nocache=true&arg=" + name.String(), namedPath},
		errors.Join(err, a.plant(key, name, namedPath, 2, holders), a.plant(key, name, stalePath, 1, stale))
}

func (a *asker) plant(key crypto.PrivKey, name ipns.Name, value string, sequence uint64, servers []int) error {
	target, err := path.NewPath(value)
	if err != nil {
		return err
	}
	record, err := ipns.NewRecord(key, target, sequence, time.Now().Add(24*time.Hour), time.Minute)
	if err != nil {
		return err
	}
	data, err := ipns.MarshalRecord(record)
	if err != nil {
		return err
	}
	return a.run.swarm.SetValue(string(name.RoutingKey()), data, servers...)
}

func (a *asker) preparePublish() (operation, error) {
	key, name, err := a.newName()
	if err != nil {
		return operation{}, err
	}
	keys, err := keystore.NewFSKeystore(filepath.Join(a.repo, "keystore"))
	if err != nil {
		return operation{}, err
	}
	a.published = append(a.published, name)
	label := fmt.Sprint("name", a.source.Uint64())
	return operation{"name/publish?arg=" + namedPath + "&key=" + label, name.String()}, keys.Put(label, key)
}

func (a *asker) fewestHolders() (int, error) {
	fewest := a.run.holders
	for _, name := range a.published {
		values, err := a.run.swarm.Values(string(name.RoutingKey()))
		if err != nil {
			return 0, err
		}
		fewest = min(fewest, len(slices.DeleteFunc(values, func(value []byte) bool { return len(value) == 0 })))
	}
	return fewest, nil
}

// sample is the sorted times of some operations, and their mean number of requests.
type sample struct {
	times    []time.Duration
	requests float64
}

func (s sample) percentile(p int) float64 { return s.times[len(s.times)*p/100].Seconds() }

func (a *asker) requests() (int64, error) {
	t, err := a.run.swarm.Traffic(a.id)
	return t.FindNode + t.Ping + t.PutValue + t.GetValue + t.GetProviders, err
}

func (a *asker) measure(count, concurrency int, one func() (operation, error)) (sample, error) {
	operations, err := prepare(count, one)
	if err != nil {
		return sample{}, err
	}
	return a.time(operations, concurrency)
}

func (a *asker) time(operations []operation, concurrency int) (sample, error) {
	before, err := a.requests()
	if err != nil {
		return sample{}, err
	}
	s := sample{times: make([]time.Duration, len(operations))}
	var asking errgroup.Group
	asking.SetLimit(concurrency)
	for i, op := range operations {
		asking.Go(func() error {
			began := time.Now()
			reply, err := fetch(a.run.ctx, http.MethodPost, a.url+"/api/v0/"+op.command, "", nil)
			s.times[i] = time.Since(began)
			if err != nil || !bytes.Contains(reply, []byte(op.answer)) {
				a.wrong.Add(1)
				fmt.Printf("%s: %s after %v: %v: %s\n", a.run.name, op.command, s.times[i], err, reply[max(0, len(reply)-300):])
			}
			return a.run.ctx.Err()
		})
	}
	if err := errors.Join(asking.Wait(), a.run.pause(a.process, trailingTime)); err != nil {
		return sample{}, err
	}
	after, err := a.requests()
	slices.Sort(s.times)
	s.requests = float64(after-before) / float64(len(operations))
	return s, err
}
