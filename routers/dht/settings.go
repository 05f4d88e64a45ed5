package dht

import (
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"herald/configschema"
	"herald/routers/dht/internal/peerlist"
)

const (
	kadSuffix = "/kad/1.0.0"
	// stockLAN is the protocol of Kubo's built-in LAN DHT.
	stockLAN = amino.ProtocolPrefix + dual.LanExtension + kadSuffix

	// defaultLatencyTolerance is the one that kad-dht documents.
	defaultLatencyTolerance = 10 * time.Second

	// unset marks a count for which 0 has a meaning of its own.
	unset = -1
)

// settings are a router's parameters, parsed. A duration of 0 is off.
type settings struct {
	mode                string
	protocol            protocol.ID
	public, accelerated bool
	bootstrap           []peer.AddrInfo

	bucketSize, concurrency, resiliency int
	queryTimeout                        time.Duration
	disjoint                            bool
	caching                             int

	autoRefresh                   bool
	refreshPeriod, refreshTimeout time.Duration
	latencyTolerance              time.Duration
	checkConcurrency              int
	manual                        bool
	members                       []peer.AddrInfo
	pendingTimeout                time.Duration

	maxPerGroup, maxPerGroupInBucket int
	queryFilter, tableFilter         peerlist.Filter

	providers, values             bool
	provideValidity, maxRecordAge time.Duration
	replicationInterval           time.Duration
	recordRules                   recordRules
}

func readSettings(p configschema.Params) settings {
	optional := func(name string) int {
		if !p.IsSet(name) {
			return unset
		}
		return p.Int(name)
	}
	return settings{
		mode:        modeOf(p),
		protocol:    protocolOf(p),
		public:      p.Bool("PublicIPNetwork"),
		accelerated: p.Bool("AcceleratedDHTClient"),
		bootstrap:   readPeers(p.Strings("BootstrapPeers")),

		bucketSize:   p.Int("BucketSize"),
		concurrency:  p.Int("Concurrency"),
		resiliency:   p.Int("Resiliency"),
		queryTimeout: p.Duration("QueryTimeout"),
		disjoint:     p.Bool("DisjointQueryPaths"),
		caching:      optional("LookupCaching"),

		autoRefresh:      !p.Bool("DisableAutoRefresh"),
		refreshPeriod:    p.Duration("RoutingTableRefreshPeriod"),
		refreshTimeout:   p.Duration("RoutingTableRefreshQueryTimeout"),
		latencyTolerance: p.Duration("RoutingTableLatencyTolerance"),
		checkConcurrency: p.Int("LookupCheckConcurrency"),
		manual:           p.String("BucketInserts") == "manual",
		members:          readPeers(p.Strings("Members")),
		pendingTimeout:   p.Duration("PendingEntryTimeout"),

		maxPerGroup:         optional("MaxPeersPerIPGroup"),
		maxPerGroupInBucket: optional("MaxPeersPerIPGroupPerCpl"),
		queryFilter:         readFilter(p.Object("QueryFilter")),
		tableFilter:         readFilter(p.Object("RoutingTableFilter")),

		providers:           !p.Bool("DisableProviders"),
		values:              !p.Bool("DisableValues"),
		provideValidity:     p.Duration("ProvideValidity"),
		maxRecordAge:        p.Duration("MaxRecordAge"),
		replicationInterval: p.Duration("RecordReplicationInterval"),
		recordRules:         readRecordRules(p.Object("RecordFiltering")),
	}
}

// modeOf has a LAN DHT serve under "auto", as Kubo's own does. Reachability is
// measured from the internet, so such a DHT would otherwise have no servers.
func modeOf(p configschema.Params) string {
	if p.String("Mode") == "auto" && !p.Bool("PublicIPNetwork") {
		return "server"
	}
	return p.String("Mode")
}

func protocolOf(p configschema.Params) protocol.ID {
	if p.IsSet("V1ProtocolOverride") {
		return protocol.ID(p.String("V1ProtocolOverride"))
	}
	prefix := protocol.ID(p.String("ProtocolPrefix"))
	if !p.Bool("PublicIPNetwork") {
		prefix += dual.LanExtension
	}
	return prefix + kadSuffix
}

func (s *settings) isAmino() bool { return s.protocol == amino.ProtocolID }

// isPrivate tells whether the DHT is one that stock Kubo does not speak.
func (s *settings) isPrivate() bool { return !s.isAmino() && s.protocol != stockLAN }

func (s *settings) mayServe() bool { return s.mode != "client" }

// onOthers is how long other servers are taken to keep a record that this one
// keeps for own. Amino's do not follow our settings.
func (s *settings) onOthers(own time.Duration) time.Duration {
	if s.isAmino() {
		return min(own, amino.DefaultProvideValidity)
	}
	return own
}

func parsePeer(entry string) (peer.AddrInfo, error) {
	if id, err := peer.Decode(entry); err == nil {
		return peer.AddrInfo{ID: id}, nil
	}
	info, err := peer.AddrInfoFromString(entry)
	if err != nil {
		return peer.AddrInfo{}, errors.New("it must be a peer ID, or a multiaddr such as /ip4/10.0.0.1/tcp/4001/p2p/ID")
	}
	return *info, nil
}

// readPeers, like readList, skips what the schema has refused and reported.
func readPeers(entries []string) (peers []peer.AddrInfo) {
	for _, entry := range entries {
		if info, err := parsePeer(entry); err == nil {
			peers = withPeer(peers, info)
		}
	}
	return peers
}

// withPeer adds a peer, or its addresses if it is there.
func withPeer(peers []peer.AddrInfo, info peer.AddrInfo) []peer.AddrInfo {
	at := slices.IndexFunc(peers, func(known peer.AddrInfo) bool { return known.ID == info.ID })
	if at < 0 {
		return append(peers, info)
	}
	peers[at].Addrs = slices.Concat(peers[at].Addrs, info.Addrs)
	return peers
}

func readList(entries []string) (list peerlist.List) {
	for _, entry := range entries {
		_ = list.Add(entry)
	}
	return list
}

func readFilter(p configschema.Params) peerlist.Filter {
	return peerlist.Filter{Allow: readList(p.Strings("Allow")), Deny: readList(p.Strings("Deny"))}
}
