package testswarm

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multihash"
)

// New starts a swarm that lasts as long as the test.
func New(t testing.TB, config Config) *Swarm {
	t.Helper()
	s, err := Start(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

// NewClient joins an unmodified kad-dht client to the swarm for the rest of the
// test. It listens on loopback and has up to three live servers in its table.
func (s *Swarm) NewClient(t testing.TB, options ...dht.Option) *dht.IpfsDHT {
	t.Helper()
	return s.NewLimitedClient(t, Limits{}, options...)
}

// Limits are the managers of a host. Nil means no resource limits, and libp2p's
// default connection manager.
type Limits struct {
	Resources   network.ResourceManager
	Connections connmgr.ConnManager
}

// NewLimitedClient is NewClient on a host with limits.
func (s *Swarm) NewLimitedClient(t testing.TB, limits Limits, options ...dht.Option) *dht.IpfsDHT {
	t.Helper()
	client, err := s.startClient(t.Context(), limits, options...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := closeClient(client); err != nil {
			t.Error(err)
		}
	})
	return client
}

func (s *Swarm) startClient(ctx context.Context, limits Limits, options ...dht.Option) (*dht.IpfsDHT, error) {
	if limits.Resources == nil {
		limits.Resources = &network.NullResourceManager{}
	}
	h, err := libp2p.New(
		libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"),
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
		libp2p.PrivateNetwork(s.config.PSK),
		libp2p.ResourceManager(limits.Resources),
		libp2p.ConnectionManager(limits.Connections),
		libp2p.DisableRelay(),
		libp2p.DisableMetrics(),
	)
	if err != nil {
		return nil, err
	}
	defaults := append(s.config.dhtOptions(h), dht.Mode(dht.ModeClient))
	client, err := dht.New(h, append(defaults, options...)...)
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	for _, info := range s.Bootstrap(3) {
		err := h.Connect(ctx, info)
		if err == nil {
			_, err = client.RoutingTable().TryAddPeer(info.ID, true, false)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("joining the swarm: %w", err), closeClient(client))
		}
	}
	return client, nil
}

func closeClient(client *dht.IpfsDHT) error {
	return errors.Join(client.Close(), client.Host().Close())
}

// FindProviders looks key up through a new, unmodified kad-dht client.
func (s *Swarm) FindProviders(ctx context.Context, key multihash.Multihash) ([]peer.AddrInfo, error) {
	client, err := s.startClient(ctx, Limits{})
	if err != nil {
		return nil, err
	}
	providers, err := client.FindProviders(ctx, cid.NewCidV1(cid.Raw, key))
	return providers, errors.Join(err, closeClient(client))
}
