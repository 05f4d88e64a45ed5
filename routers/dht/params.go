package dht

import (
	"errors"
	"regexp"
	"strings"

	"herald/configschema"
	"herald/routers/dht/internal/peerlist"
)

// maxKnownPeers bounds BootstrapPeers and Members: each is kept connected.
const maxKnownPeers = 1000

func fields() []configschema.Field {
	type field = configschema.Field
	const (
		text     = configschema.String
		flag     = configschema.Bool
		count    = configschema.Int
		duration = configschema.Duration
		list     = configschema.List
		object   = configschema.Object
		year     = "8760h"
	)
	peerOrRange := &field{Kind: text, Validate: func(entry string) error { return new(peerlist.List).Add(entry) }}
	peerLists := []field{
		{Name: "Allow", Kind: list, Item: peerOrRange, Doc: "Peer IDs and CIDRs. Unless empty, all other peers are refused."},
		{Name: "Deny", Kind: list, Item: peerOrRange, Doc: "Peer IDs and CIDRs that are refused, even if allowed."},
	}
	recordRule := &field{Kind: object, Fields: []field{
		{Name: "Senders", Kind: list, Item: peerOrRange, Doc: "Peer IDs and CIDRs. Empty matches every sender."},
		{Name: "Namespaces", Kind: list, Item: &field{Kind: text, Enum: []string{"ipns", "pk", providersNamespace}}, Doc: "Kinds of record. Empty matches every kind."},
	}}
	return []field{
		{
			Name: "Mode", Kind: text, Default: "auto", Enum: []string{"auto", "autoserver", "client", "server"},
			OldValues: map[string]string{"dht": "auto", "dhtclient": "client", "dhtserver": "server"},
			Doc:       "Whether the node answers others: auto on a LAN or once it is known to be reachable, autoserver until it is known not to be.",
		},
		{Name: "PublicIPNetwork", Kind: flag, Default: "false", Doc: "True for a DHT on public addresses, false for one on a LAN."},
		{Name: "AcceleratedDHTClient", Kind: flag, Doc: "Crawl the whole DHT at start and keep the peer map warm, so that a look-up takes one step."},
		{Name: "ProtocolPrefix", Kind: text, Default: "/ipfs", Validate: validatePrefix, Doc: "Names the DHT. A LAN DHT appends /lan, and all append /kad/1.0.0."},
		{Name: "V1ProtocolOverride", Kind: text, Validate: validateProtocol, Doc: "The whole protocol ID, in place of ProtocolPrefix."},
		{Name: "BootstrapPeers", Kind: list, Item: &field{Kind: text, Validate: validateBootstrapPeer}, Doc: "Multiaddrs, ending in /p2p/ID, through which this DHT is joined."},
		configschema.StrategyField(),

		{Name: "BucketSize", Kind: count, Default: "20", Min: "1", Max: "200", Doc: "Peers in a bucket, and servers that hold each record."},
		{Name: "Concurrency", Kind: count, Default: "10", Min: "1", Max: "200", Doc: "Requests in flight in one look-up."},
		{Name: "Resiliency", Kind: count, Default: "3", Min: "1", Max: "200", Doc: "Closest servers that must answer for a path to end."},
		{Name: "QueryTimeout", Kind: duration, Min: "10ms", Max: year, Doc: "Deadline of each look-up."},
		{Name: "DisjointQueryPaths", Kind: flag, Doc: "Look up along Concurrency paths that share no server."},
		{Name: "LookupCaching", Kind: count, Min: "0", Max: "200", Doc: "Write a found value back to this many of the closest servers that lacked it."},

		{Name: "RoutingTableRefreshPeriod", Kind: duration, Default: "10m", Min: "1s", Max: year, Doc: "Time between refreshes of the routing table."},
		{Name: "RoutingTableRefreshQueryTimeout", Kind: duration, Default: "10s", Min: "10ms", Max: "1h", Doc: "Deadline of a refresh look-up and of an admission check."},
		{Name: "RoutingTableLatencyTolerance", Kind: duration, Default: defaultLatencyTolerance.String(), Min: "1ms", Max: "1h", Doc: "Peers with a longer mean round trip are kept out of the routing table."},
		{Name: "DisableAutoRefresh", Kind: flag, Doc: "Do not refresh the routing table periodically."},
		{Name: "LookupCheckConcurrency", Kind: count, Default: "256", Min: "1", Max: "65536", Doc: "Admission checks at a time."},
		{Name: "BucketInserts", Kind: text, Default: "onconnected", Enum: []string{"onconnected", "manual"}, Doc: "Who enters the routing table: any connected server, or only Members."},
		{Name: "Members", Kind: list, Item: &field{Kind: text, Validate: validateMember}, Doc: "Peer IDs, or multiaddrs ending in /p2p/ID, for manual BucketInserts."},
		{Name: "PendingEntryTimeout", Kind: duration, Min: "100ms", Max: "24h", Doc: "How long a candidate waits for a place in a full bucket."},

		{Name: "MaxPeersPerIPGroup", Kind: count, Min: "0", Max: "65536", Doc: "Peers of one IP group in the routing table or in a reply; 0 is no limit. Default 3 on public addresses, else 0."},
		{Name: "MaxPeersPerIPGroupPerCpl", Kind: count, Min: "0", Max: "65536", Doc: "Peers of one IP group in a bucket; 0 is no limit. Default 2 on public addresses, else 0."},
		{Name: "QueryFilter", Kind: object, Fields: peerLists, Doc: "The peers to which requests and records may be sent."},
		{Name: "RoutingTableFilter", Kind: object, Fields: peerLists, Doc: "The peers that may enter the routing table."},

		{Name: "MaxRecordAge", Kind: duration, Default: "48h", Min: "1s", Max: year, Doc: "How long a value record is kept."},
		{Name: "ProvideValidity", Kind: duration, Default: "48h", Min: "1s", Max: year, Doc: "How long a provider record is kept."},
		{Name: "RecordReplicationInterval", Kind: duration, Min: "100ms", Max: year, Doc: "How often stored value records are copied to the closest servers that lack them."},
		{Name: "RecordFiltering", Kind: object, Doc: "The records that others may store here.", Fields: []field{
			{Name: "Allow", Kind: list, Item: recordRule, Doc: "Unless empty, a record must match one of these rules."},
			{Name: "Deny", Kind: list, Item: recordRule, Doc: "A record that matches one of these rules is refused."},
			{Name: "Functions", Kind: list, Item: &field{Kind: text, Validate: validateRecordFilter}, Doc: "Names of Go functions, added by plugins, that must all admit a record."},
		}},
		{Name: "DisableProviders", Kind: flag, Doc: "Neither store nor look up provider records."},
		{Name: "DisableValues", Kind: flag, Doc: "Neither store nor look up value records."},
	}
}

// The length keeps a protocol ID within what multistream-select and identify carry.
var protocolPattern = regexp.MustCompile(`^(/[!-.0-~]+)+$`)

const maxProtocolBytes = 200

func validateProtocol(id string) error {
	if len(id) > maxProtocolBytes || !protocolPattern.MatchString(id) {
		return errors.New("it must start with a slash and not end in one, and have at most 200 ASCII characters and no space, as /acme does")
	}
	return nil
}

func validatePrefix(prefix string) error {
	if strings.HasSuffix(prefix, kadSuffix) {
		return errors.New("the suffix " + kadSuffix + " is appended to it, and a whole protocol ID goes in V1ProtocolOverride")
	}
	return validateProtocol(prefix)
}

func validateRecordFilter(name string) error {
	_, err := findRecordFilter(name)
	return err
}

func validateMember(entry string) error {
	_, err := parsePeer(entry)
	return err
}

func validateBootstrapPeer(entry string) error {
	if info, err := parsePeer(entry); err != nil || len(info.Addrs) == 0 {
		return errors.New("it must be a multiaddr with a peer ID, such as /ip4/10.0.0.1/tcp/4001/p2p/ID")
	}
	return nil
}
