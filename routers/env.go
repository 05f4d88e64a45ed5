package routers

import (
	"context"
	"fmt"
	"net/url"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"herald/configschema"
	"herald/provider/kad"
)

// Env is the node that routers are built in.
type Env struct {
	// Node is the rest of Kubo's config, and whether the swarm is private. Build
	// fills it in, and Plan.
	configschema.Node
	Plan *configschema.Plan

	// Host is not routed: a failed dial starts no look-up. It listens only after
	// the routers are built.
	Host host.Host
	Key  crypto.PrivKey
	// Datastore is the repo's, shared with Kubo. Keep to a namespace.
	Datastore datastore.Batching
	Validator record.Validator
	// BootstrapPeers is the config's Bootstrap, with "auto" resolved.
	BootstrapPeers []peer.AddrInfo
	// AnnounceAddrs returns the addresses for announcements outside a DHT.
	AnnounceAddrs func() []multiaddr.Multiaddr
	UserAgent     string
	// LoopbackIsPublic lets a public DHT run on loopback, for tests.
	LoopbackIsPublic bool
	// Sweep is nil unless the sweeping provider runs.
	Sweep   *Sweep
	Lookups Lookups
}

// Lookups says how DHTs look things up. The zero value is the default.
type Lookups struct {
	// Shared takes the place of Env.Sweep while that is nil, so that look-ups have
	// the node's budget and stored peer maps. It may be nil.
	Shared *Sweep
	// Stock asks for kad-dht's own look-ups.
	Stock bool
	// WarmMap keeps each whole peer map fresh.
	WarmMap bool
}

// Sweep is what all DHT destinations of a node share.
type Sweep struct {
	Dialer *kad.Dialer
	// PeerMaps keeps each DHT's peer map under its protocol ID. It may be nil.
	PeerMaps datastore.Batching
	// Interval is Provide.DHT.Interval; the others are as in kad.Config.
	Interval       time.Duration
	ConnsPerWorker int
	SendTimeout    time.Duration
}

// OpenDHT adds the node's dialer, storage and settings to config. The caller
// closes the result.
func (s *Sweep) OpenDHT(ctx context.Context, config kad.Config) (*kad.DHT, error) {
	config.Dialer, config.Interval = s.Dialer, s.Interval
	config.ConnsPerWorker, config.SendTimeout = s.ConnsPerWorker, s.SendTimeout
	if s.PeerMaps != nil {
		config.Datastore = namespace.Wrap(s.PeerMaps, datastore.NewKey(url.PathEscape(string(config.Protocol))))
	}
	target, err := kad.New(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("preparing to provide to %s: %w", config.Protocol, err)
	}
	return target, nil
}
