package testswarm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
)

func makeKeys(t *testing.T, count int) []multihash.Multihash {
	t.Helper()
	keys := make([]multihash.Multihash, count)
	for i := range keys {
		var err error
		if keys[i], err = multihash.Sum(fmt.Append(nil, i), multihash.SHA2_256, -1); err != nil {
			t.Fatal(err)
		}
	}
	return keys
}

func provide(t *testing.T, s *Swarm, client *dht.IpfsDHT, keys []multihash.Multihash) Placement {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for _, key := range keys {
		if err := client.Provide(ctx, cid.NewCidV1(cid.Raw, key), true); err != nil {
			t.Fatal(err)
		}
	}
	placement, err := s.Wait(ctx, client.Host().ID(), keys, 1)
	if err != nil {
		t.Fatal(err)
	}
	return placement
}

func TestCountsAnUnmodifiedProvider(t *testing.T) {
	s := New(t, Config{Servers: 45})
	client, keys := s.NewClient(t), makeKeys(t, 5)
	want := Placement{Keys: 5, Coverage: 1, Precision: 1, MinHolders: 20, MeanHolders: 20, MaxHolders: 20}
	if got := provide(t, s, client, keys); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
	for _, receipt := range s.Receipts(Anyone, keys[0]) {
		if receipt.Provider != client.Host().ID() || receipt.Count != 1 || !slices.Contains(s.Closest(keys[0]), receipt.Server) {
			t.Errorf("unexpected receipt %+v", receipt)
		}
	}
	if other := s.Placement(s.Servers()[0].Info.ID, keys); other.Missing != len(keys) {
		t.Errorf("another peer is credited with %v", other)
	}
	providers, err := s.FindProviders(t.Context(), keys[0])
	if err != nil || len(providers) != 1 || providers[0].ID != client.Host().ID() {
		t.Errorf("found %v, %v", providers, err)
	}
	traffic := s.Traffic(client.Host().ID())
	if traffic.Records != 100 || traffic.Keys != 5 || traffic.Pairs != 100 || traffic.FindNode < 100 || traffic.PeakConnections < 20 {
		t.Errorf("unexpected traffic %+v", traffic)
	}

	s.Reset()
	if after := s.Traffic(client.Host().ID()); after.Records != 0 || after.OpenConnections == 0 || len(s.Keys(Anyone)) != 0 {
		t.Errorf("after a reset: %+v", after)
	}
}

func TestScoresMisplacedRecords(t *testing.T) {
	s := New(t, Config{Servers: 6, Replication: 4})
	keys := makeKeys(t, 2)
	closest := s.Closest(keys[0])
	for number := range 6 {
		if number == closest[0] || !slices.Contains(closest, number) {
			s.ledger.add("provider", keys[0], number)
			s.ledger.add("provider", keys[0], number)
		}
	}
	want := Placement{Keys: 2, Missing: 1, Coverage: 1.0 / 8, Precision: 1.0 / 3, MeanHolders: 1.5, MaxHolders: 3}
	if got := s.Placement(Anyone, keys); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestClosestAgreesWithKbucket(t *testing.T) {
	s := New(t, Config{Servers: 30, Prefix: "101", Seed: 7})
	if err := s.Kill(Refuse, 3, 4); err != nil {
		t.Fatal(err)
	}
	servers := s.Servers()
	var live []peer.ID
	for _, srv := range servers {
		if prefix := kbucket.ConvertPeerID(srv.Info.ID)[0] >> 5; prefix != 0b101 {
			t.Errorf("server %d has prefix %03b", srv.Number, prefix)
		}
		if srv.Live {
			live = append(live, srv.Info.ID)
		}
	}
	for _, key := range makeKeys(t, 100) {
		var got []peer.ID
		for _, number := range s.Closest(key) {
			got = append(got, servers[number].Info.ID)
		}
		if want := kbucket.SortClosestPeers(live, kbucket.ConvertKey(string(key)))[:20]; !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
}

func TestKillReviveAndAddInAPrivateNetwork(t *testing.T) {
	s := New(t, Config{Servers: 5, Protocol: "/acme/kad/1.0.0", PSK: bytes.Repeat([]byte{1}, 32)})
	if err := s.Kill(Silent, 4); err != nil {
		t.Fatal(err)
	}
	dead := s.Servers()[4].Info
	if s.DHT(0).RoutingTable().Find(dead.ID) == "" {
		t.Error("the killed server left its neighbour's table")
	}
	ctx, cancel := context.WithCancel(t.Context())
	dialer, dialed := s.NewClient(t).Host(), make(chan error)
	go func() { dialed <- dialer.Connect(ctx, dead) }()
	for s.Traffic(Anyone).SilentDials == 0 {
		select {
		case err := <-dialed:
			t.Fatalf("the dial never hung: %v", err)
		case <-time.After(time.Millisecond):
		}
	}
	cancel()
	if <-dialed == nil {
		t.Error("connected to a silent server")
	}

	if err := s.Kill(Refuse, 4); err != nil {
		t.Fatal(err)
	}
	if err := s.NewClient(t).Host().Connect(t.Context(), dead); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("dialing a refusing server: %v", err)
	}

	if err := s.Revive(4); err != nil {
		t.Fatal(err)
	}
	if _, err := s.Add(2); err != nil {
		t.Fatal(err)
	}
	if got := provide(t, s, s.NewClient(t), makeKeys(t, 1)); got.MinHolders != 7 {
		t.Errorf("got %v, want 7 holders", got)
	}
}

func TestIntercept(t *testing.T) {
	s := New(t, Config{Servers: 1})
	s.Intercept(0, func(stream network.Stream, _ network.StreamHandler) { _ = stream.Reset() })
	if peers, _ := s.NewClient(t).GetClosestPeers(t.Context(), "key"); len(peers) != 0 || s.Traffic(Anyone).FindNode != 0 {
		t.Errorf("the intercepted server answered: %v", peers)
	}
	s.Intercept(0, nil)
	provide(t, s, s.NewClient(t), makeKeys(t, 1))
}

func TestRefusesBadInput(t *testing.T) {
	for _, config := range []Config{{}, {Servers: 1, Prefix: "2"}, {Servers: 1, Replication: -1}} {
		if _, err := Start(config); err == nil {
			t.Errorf("accepted %+v", config)
		}
	}
	if err := New(t, Config{Servers: 1}).Kill(Refuse, 1); err == nil {
		t.Error("killed a server that does not exist")
	}
}
