// Package stranger is a temporary libp2p host with a new identity, which does
// what a peer does that has never met this node: it asks a DHT, dials, and
// fetches a block. It listens nowhere, and dials only what its Rules allow.
package stranger

import (
	"context"
	"errors"
	"fmt"

	"github.com/ipfs/boxo/bitswap/message"
	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	webrtc "github.com/libp2p/go-libp2p/p2p/transport/webrtc"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	webtransport "github.com/libp2p/go-libp2p/p2p/transport/webtransport"
	"github.com/multiformats/go-multiaddr"

	"herald/internal/version"
)

// Dial returns these for an address that the Rules forbid.
var (
	ErrFiltered    = errors.New("Swarm.AddrFilters forbids it")
	ErrNoTransport = errors.New("no enabled transport can dial it")
)

// Rules are the part of a node's config that says what it may dial.
type Rules struct {
	// SwarmKey is nil on the public network.
	SwarmKey   pnet.PSK
	Filters    *multiaddr.Filters
	Transports config.Transports
	// Resolver is nil for the system's DNS.
	Resolver network.MultiaddrDNSResolver
}

// Stranger must be closed.
type Stranger struct {
	host  host.Host
	inbox inbox
}

// New starts a host that knows nobody.
func New(rules Rules) (*Stranger, error) {
	// The base limits, unscaled: 128 connections and 128 MiB.
	limits, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(rcmgr.DefaultLimits.Scale(0, 0)), rcmgr.WithMetricsDisabled())
	if err != nil {
		return nil, err
	}
	options := append(rules.transports(),
		libp2p.NoListenAddrs,
		libp2p.DisableMetrics(),
		libp2p.UserAgent("herald-check/"+version.Herald),
		libp2p.ResourceManager(limits),
		libp2p.ConnectionManager(connmgr.NullConnMgr{}),
		libp2p.ConnectionGater(gater{rules.Filters}),
	)
	if rules.SwarmKey != nil {
		options = append(options, libp2p.PrivateNetwork(rules.SwarmKey))
	}
	if rules.Resolver != nil {
		options = append(options, libp2p.MultiaddrResolver(rules.Resolver))
	}
	h, err := libp2p.New(options...)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("starting a second libp2p host: %w", err), limits.Close())
	}
	return &Stranger{host: h, inbox: inbox{messages: make(chan message.BitSwapMessage), closed: make(chan struct{})}}, nil
}

// transports has Kubo's defaults, under which a private swarm uses no UDP.
func (r Rules) transports() []libp2p.Option {
	// Without this, libp2p would take an empty choice for all transports.
	options := []libp2p.Option{libp2p.NoTransports}
	when := func(enabled bool, option libp2p.Option) {
		if enabled {
			options = append(options, option)
		}
	}
	enabled, public := r.Transports.Network, r.SwarmKey == nil
	when(enabled.TCP.WithDefault(true), libp2p.Transport(tcp.NewTCPTransport))
	when(enabled.Websocket.WithDefault(true), libp2p.Transport(websocket.New))
	when(public && enabled.QUIC.WithDefault(true), libp2p.Transport(quic.NewTransport))
	when(public && enabled.WebTransport.WithDefault(true), libp2p.Transport(webtransport.New))
	when(public && enabled.WebRTCDirect.WithDefault(true), libp2p.Transport(webrtc.New))
	when(enabled.Relay.WithDefault(true), libp2p.EnableRelay())
	when(r.Transports.Security.TLS != config.Disabled, libp2p.Security(tls.ID, tls.New))
	when(r.Transports.Security.Noise != config.Disabled, libp2p.Security(noise.ID, noise.New))
	return options
}

// Close ends all connections.
func (s *Stranger) Close() error {
	close(s.inbox.closed)
	return s.host.Close()
}

// Dial connects to a peer at one address. Use a new Stranger for each address,
// since a host dials all that it knows of a peer.
func (s *Stranger) Dial(ctx context.Context, id peer.ID, addr multiaddr.Multiaddr) error {
	err := s.host.Connect(ctx, peer.AddrInfo{ID: id, Addrs: []multiaddr.Multiaddr{addr}})
	// A relay's dial fails with the relay's own DialError inside.
	for err != nil {
		dial, ok := errors.AsType[*swarm.DialError](err)
		if !ok || len(dial.DialErrors) == 0 {
			break
		}
		err = dial.DialErrors[0].Cause
	}
	switch {
	case errors.Is(err, swarm.ErrGaterDisallowedConnection):
		return ErrFiltered
	case errors.Is(err, swarm.ErrNoTransport), errors.Is(err, swarm.ErrQUICDraft29):
		return ErrNoTransport
	}
	return err
}

// gater applies Swarm.AddrFilters. The host asks it after resolving DNS names.
type gater struct{ filters *multiaddr.Filters }

func (g gater) InterceptAddrDial(_ peer.ID, addr multiaddr.Multiaddr) bool {
	return g.filters == nil || !g.filters.AddrBlocked(addr)
}

func (g gater) InterceptSecured(_ network.Direction, id peer.ID, conn network.ConnMultiaddrs) bool {
	return g.InterceptAddrDial(id, conn.RemoteMultiaddr())
}

func (gater) InterceptPeerDial(peer.ID) bool                                  { return true }
func (gater) InterceptAccept(network.ConnMultiaddrs) bool                     { return false }
func (gater) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
