package dht

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/configschema"
)

const (
	somePeer   = "12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"
	someAddr   = "/ip4/127.0.0.1/tcp/1/p2p/" + somePeer
	publicAddr = "/ip4/127.0.0.1/tcp/1/p2p/QmNnooDu7bfjPFoTZYxMNLWUQJyrVwtbZg5gBMjTezGAJN"
)

var (
	aminoParams   = object{"PublicIPNetwork": true}
	lanParams     = object{"PublicIPNetwork": false}
	privateParams = object{"PublicIPNetwork": true, "ProtocolPrefix": "/acme", "Mode": "server"}
)

func TestChecks(t *testing.T) {
	const refused, warned = configschema.Error, configschema.Warning
	interval := func(value string) object { return object{"Provide": object{"DHT": object{"Interval": value}}} }
	private := func(more object) object { return with(privateParams, more) }
	for name, c := range map[string]struct {
		params, rest object
		severity     configschema.Severity
		path, says   string
	}{
		"amino":                      {params: aminoParams},
		"private bucket size":        {params: private(object{"BucketSize": 5})},
		"LAN bucket size":            {params: with(lanParams, object{"BucketSize": 5})},
		"override unlocks":           {params: with(aminoParams, object{"V1ProtocolOverride": "/old/dht", "BucketSize": 5, "Mode": "server"})},
		"short life, short interval": {params: private(object{"ProvideValidity": "1h"}), rest: interval("20m")},

		"omitted network":      {object{}, nil, warned, "PublicIPNetwork", "LAN DHT"},
		"old mode":             {with(aminoParams, object{"Mode": "dhtclient"}), nil, refused, "Mode", "client"},
		"amino bucket size":    {with(aminoParams, object{"BucketSize": 5}), nil, refused, "BucketSize", "Amino"},
		"amino by override":    {with(aminoParams, object{"V1ProtocolOverride": "/ipfs/kad/1.0.0", "DisableValues": true}), nil, refused, "DisableValues", "Amino"},
		"amino providers":      {with(aminoParams, object{"DisableProviders": true}), nil, refused, "DisableProviders", "Amino"},
		"amino as a LAN":       {with(lanParams, object{"V1ProtocolOverride": "/ipfs/kad/1.0.0"}), nil, refused, "PublicIPNetwork", "private addresses"},
		"amino's own lifetime": {with(aminoParams, object{"ProvideValidity": "200h"}), interval("50h"), refused, "ProvideValidity", "48h"},
		"prefix and override":  {private(object{"V1ProtocolOverride": "/x"}), nil, refused, "ProtocolPrefix", "no effect"},
		"bad prefix":           {private(object{"ProtocolPrefix": "acme"}), nil, refused, "ProtocolPrefix", "slash"},
		"whole ID as prefix":   {private(object{"ProtocolPrefix": acme}), nil, refused, "ProtocolPrefix", "V1ProtocolOverride"},
		"providers lapse":      {private(object{"ProvideValidity": "22h"}), nil, refused, "ProvideValidity", "Provide.DHT.Interval"},
		"longest interval":     {private(object{"ProvideValidity": "168h"}), interval("200h"), refused, "ProvideValidity", "Interval to 48h0m0s or less"},
		"longest period":       {private(object{"MaxRecordAge": "168h"}), object{"Ipns": object{"RepublishPeriod": "200h"}}, refused, "MaxRecordAge", "Period to 24h0m0s or less"},
		"thin margin":          {private(object{"ProvideValidity": "30h"}), nil, warned, "ProvideValidity", "one missed"},
		"names lapse":          {private(object{"MaxRecordAge": "3h"}), nil, refused, "MaxRecordAge", "Ipns.RepublishPeriod"},
		"late replication":     {private(object{"RecordReplicationInterval": "48h"}), nil, refused, "RecordReplicationInterval", "expire"},
		"short timeout":        {aminoParams, object{"timeout": "100ms"}, warned, "Timeout", "too short"},
		"short query timeout":  {private(object{"QueryTimeout": "1s"}), nil, warned, "QueryTimeout", "too short"},
		"no members":           {private(object{"BucketInserts": "Manual"}), nil, refused, "Members", "stays empty"},
		"idle members":         {private(object{"Members": []string{somePeer}}), nil, refused, "Members", "manual"},
		"bare bootstrap ID":    {private(object{"BootstrapPeers": []string{somePeer}}), nil, refused, "BootstrapPeers", "multiaddr"},
		"public bootstrap":     {private(object{"BootstrapPeers": []string{publicAddr}}), nil, refused, "BootstrapPeers", "public bootstrap"},
		"no way in":            {private(object{"Mode": "client"}), nil, warned, "BootstrapPeers", "connected anyway"},
		"denied bootstrap":     {private(object{"BootstrapPeers": []string{someAddr}, "QueryFilter": object{"Deny": []string{"127.0.0.0/8"}}}), nil, refused, "BootstrapPeers", "QueryFilter"},
		"bad CIDR":             {private(object{"QueryFilter": object{"Allow": []string{"10.0.0.0/33"}}}), nil, refused, "Allow", "CIDR"},
		"idle refresh period":  {private(object{"DisableAutoRefresh": true, "RoutingTableRefreshPeriod": "1m"}), nil, refused, "RoutingTableRefreshPeriod", "no effect"},
		"idle caching":         {private(object{"DisableValues": true, "LookupCaching": 1}), nil, refused, "LookupCaching", "no effect"},
		"one disjoint path":    {private(object{"DisjointQueryPaths": true, "Concurrency": 1}), nil, refused, "DisjointQueryPaths", "no effect"},
		"filter on a client":   {with(lanParams, object{"Mode": "client", "RecordFiltering": object{"Deny": []object{{}}}}), nil, refused, "RecordFiltering", "client"},
		"unknown function":     {private(object{"RecordFiltering": object{"Functions": []string{"nobody's"}}}), nil, refused, "Functions", "no plugin"},
	} {
		t.Run(name, func(t *testing.T) {
			_, problems := load(t, c.rest, object{"d": c.params})
			if c.severity == "" {
				assert.Empty(t, problems)
				return
			}
			require.Len(t, problems, 1)
			assert.Equal(t, c.severity, problems[0].Severity)
			assert.Contains(t, problems[0].Path, c.path)
			assert.Contains(t, problems[0].String(), c.says)
		})
	}
}

func TestRoutersThatShareAProtocol(t *testing.T) {
	client := with(aminoParams, object{"Mode": "client"})
	check := func(a, b object, methods ...configschema.Method) error {
		_, problems := load(t, nil, object{"a": a, "b": b}, methods...)
		return problems.Err()
	}
	assert.ErrorContains(t, check(aminoParams, aminoParams), "each other's streams")
	assert.ErrorContains(t, check(privateParams, with(lanParams, object{"V1ProtocolOverride": acme})), "each other's streams")
	assert.ErrorContains(t, check(aminoParams, client), "sent twice")
	assert.NoError(t, check(aminoParams, client, configschema.FindPeers))
	assert.NoError(t, check(aminoParams, lanParams))
}

func TestWhoShunsThePublicBootstrapPeers(t *testing.T) {
	shuns := func(dhts object) bool {
		plan, problems := load(t, nil, dhts)
		require.NoError(t, problems.Err())
		return ShunsPublicBootstrap(plan)
	}
	assert.True(t, shuns(object{"a": privateParams}))
	assert.True(t, shuns(object{"a": privateParams, "b": lanParams}))
	assert.True(t, shuns(object{"a": privateParams, "b": with(aminoParams, object{"BootstrapPeers": []string{someAddr}})}))
	assert.False(t, shuns(object{"a": privateParams, "b": aminoParams}))
	assert.False(t, shuns(object{"b": lanParams}))
	assert.Equal(t, []string{someAddr}, addrsOf(WithoutPublicBootstrap([]string{"auto", publicAddr, someAddr})...))
}

func FuzzParameters(f *testing.F) {
	for _, seed := range []string{"", "/acme", someAddr, somePeer, "10.0.0.0/8", "/p2p/" + somePeer, "::ffff:1.2.3.4/120"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		list := []string{text}
		for _, params := range []object{
			{"ProtocolPrefix": text},
			{"BootstrapPeers": list},
			{"BucketInserts": "manual", "Members": list},
			{"QueryFilter": object{"Deny": list}, "RecordFiltering": object{"Allow": []object{{"Senders": list}}}},
		} {
			plan, problems := load(t, nil, object{"d": params})
			assert.Equal(t, plan == nil, problems.Err() != nil)
		}
	})
}
