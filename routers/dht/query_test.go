package dht

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testswarm"
	"herald/routers"
	"herald/routers/routertest"
)

var fullSize = flag.Bool("full", false, "run the lying servers at the size that the docs quote")

func TestQueryTimeout(t *testing.T) {
	t.Parallel()
	swarm := newSwarm(t, 2, 4)
	patient := join(t, swarm, nil)
	hasty := []*router{join(t, swarm, object{"QueryTimeout": "200ms"}), join(t, swarm, object{"QueryTimeout": "200ms", "DisjointQueryPaths": true})}
	for number := range 2 {
		answerWith(swarm, number, func(*pb.Message) *pb.Message { return nil })
	}
	n := newName(t)
	stranger, err := peer.IDFromPrivateKey(n.private)
	require.NoError(t, err)

	// Without the setting, a look-up lasts as long as its caller allows.
	hangUp(patient)
	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	waited := make(chan error)
	go func() {
		_, err := patient.FindPeer(ctx, stranger)
		waited <- err
	}()

	for _, r := range hasty {
		hangUp(r)
		before := r.Counters()[queryTimeouts]
		_, err := r.FindPeer(t.Context(), stranger)
		assert.ErrorIs(t, err, errQueryTimeout)
		_, err = r.GetValue(t.Context(), n.key)
		assert.ErrorIs(t, err, errQueryTimeout)
		assert.ErrorIs(t, r.Provide(t.Context(), keyOf("late"), true), errQueryTimeout)
		assert.ErrorIs(t, r.PutValue(t.Context(), n.key, n.value(t, 1)), errQueryTimeout)
		_, err = r.GetValue(t.Context(), n.key)
		assert.NoError(t, err, "the best so far is an answer")

		ctx, failure := routers.WatchFailures(t.Context())
		for range r.FindProvidersAsync(ctx, keyOf("unknown"), 0) {
		}
		assert.ErrorIs(t, failure(), errQueryTimeout)
		assert.EqualValues(t, 6, r.Counters()[queryTimeouts]-before)
	}
	giveUp()
	assert.ErrorIs(t, <-waited, context.Canceled)
}

func TestConcurrencyAndResiliency(t *testing.T) {
	swarm := newSwarm(t, 12, 2)
	requests := func(params object) int64 {
		r := join(t, swarm, params)
		before := swarm.Traffic(r.env.Host.ID()).GetValue
		for i := range 20 {
			_, _ = r.GetValue(t.Context(), fmt.Sprint("/ipns/", i))
		}
		return swarm.Traffic(r.env.Host.ID()).GetValue - before
	}
	assert.Less(t, requests(object{"Concurrency": 1, "Resiliency": 1}), requests(object{"Concurrency": 1, "Resiliency": 12}))
}

// lyingSwarm has servers that hold no record and name only each other, at once.
// The honest ones take a little longer, as servers that consult a table do.
type lyingSwarm struct {
	*testswarm.Swarm
	keys  []cid.Cid
	liars map[peer.ID]peer.AddrInfo
}

func newLyingSwarm(t *testing.T, servers, replication int, share float64, keys int) lyingSwarm {
	s := lyingSwarm{Swarm: newSwarm(t, servers, replication), liars: map[peer.ID]peer.AddrInfo{}}
	var liarIDs []peer.ID
	all := s.Servers()
	for _, server := range all[servers-int(share*float64(servers)):] {
		s.liars[server.Info.ID], liarIDs = server.Info, append(liarIDs, server.Info.ID)
	}
	for _, server := range all {
		if _, lies := s.liars[server.Info.ID]; !lies {
			s.Intercept(server.Number, func(stream network.Stream, serve network.StreamHandler) {
				serve(slowStream{stream, 2 * time.Millisecond})
			})
			continue
		}
		answerWith(s.Swarm, server.Number, func(request *pb.Message) *pb.Message {
			var named []peer.AddrInfo
			for _, id := range kbucket.SortClosestPeers(liarIDs, kbucket.ConvertKey(string(request.GetKey())))[:replication] {
				named = append(named, s.liars[id])
			}
			return &pb.Message{Type: request.GetType(), CloserPeers: pb.RawPeerInfosToPBPeers(named)}
		})
	}
	// Each key is on those of its closest servers that are honest.
	for i := 0; len(s.keys) < keys; i++ {
		key := keyOf(fmt.Sprint(i))
		holders := slices.DeleteFunc(s.Closest(key.Hash()), func(number int) bool { return s.liars[all[number].Info.ID].ID != "" })
		for _, number := range holders {
			require.NoError(t, s.DHT(number).ProviderStore().AddProvider(t.Context(), key.Hash(), all[0].Info))
		}
		if len(holders) > 0 {
			s.keys = append(s.keys, key)
		}
	}
	return s
}

// search looks every key up from a router with a fixed identity and table.
func (s lyingSwarm) search(t *testing.T, disjoint bool) (found int, requestsPerKey float64) {
	random := rand.NewChaCha8([32]byte{})
	identity, _, err := crypto.GenerateEd25519Key(random)
	require.NoError(t, err)
	env := routertest.NewEnv(t)
	env.Host, err = libp2p.New(libp2p.Identity(identity), libp2p.NoListenAddrs, libp2p.Transport(tcp.NewTCPTransport), libp2p.ResourceManager(&network.NullResourceManager{}))
	require.NoError(t, err)
	defer env.Host.Close()
	env.Lookups.Stock = true // for the single path
	r := start(t, env, object{"BucketSize": s.DHT(0).BucketSize(), "DisableAutoRefresh": true, "DisjointQueryPaths": disjoint})
	defer r.Close()
	servers := s.Servers()
	for _, number := range rand.New(random).Perm(len(servers)) {
		env.Host.Peerstore().AddAddrs(servers[number].Info.ID, servers[number].Info.Addrs, time.Hour)
		r.noteAnswer(servers[number].Info.ID)
	}

	requests := 0
	for _, key := range s.keys {
		ctx, cancel := context.WithCancel(t.Context())
		ctx, events := routing.RegisterForQueryEvents(ctx)
		go func() {
			defer cancel()
			for range r.FindProvidersAsync(ctx, key, 0) {
				found++
			}
		}()
		for event := range events {
			if event.Type == routing.SendingQuery {
				requests++
			}
		}
	}
	assert.Equal(t, disjoint, r.Counters()[disjointLookups] > 0)
	return found, float64(requests) / float64(len(s.keys))
}

// At the small size the paths also start from more servers than kad-dht's one does.
// In the test of the look-up engine both start from the same.
func TestDisjointPathsFindWhatLiarsHide(t *testing.T) {
	servers, replication, keys := 80, 3, 25
	if *fullSize {
		servers, replication, keys = 1000, 20, 200
	}
	swarm := newLyingSwarm(t, servers, replication, 0.5, keys)
	single, singleCost := swarm.search(t, false)
	disjoint, disjointCost := swarm.search(t, true)
	t.Logf("of %d keys, one path finds %d with %.1f requests each, and disjoint paths %d with %.1f", keys, single, singleCost, disjoint, disjointCost)
	assert.Less(t, 2*(keys-disjoint), keys-single, "disjoint paths must miss under half as many")
}
