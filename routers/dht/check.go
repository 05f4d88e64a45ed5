package dht

import (
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/boxo/namesys/republisher"
	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p/core/protocol"

	"herald/configschema"
)

// The least time in which a provide can be expected to finish: a look-up of
// several round trips with their dials, and then the records.
const (
	publicProvideTime = 10 * time.Second
	lanProvideTime    = time.Second
)

// The longest periods with which Kubo starts, whatever the DHT.
const (
	maxProvideInterval = amino.DefaultProvideValidity
	maxRepublishPeriod = 24 * time.Hour
)

func serves(r *configschema.Router) []configschema.Method {
	methods := []configschema.Method{configschema.FindPeers}
	if !r.Params.Bool("DisableProviders") {
		methods = append(methods, configschema.Provide, configschema.FindProviders)
	}
	if !r.Params.Bool("DisableValues") {
		methods = append(methods, configschema.GetIPNS, configschema.PutIPNS)
	}
	return methods
}

// inspection is the checks of one router.
type inspection struct {
	*configschema.Checker
	settings
	router *configschema.Router
}

func check(r *configschema.Router, c *configschema.Checker) {
	i := inspection{c, readSettings(r.Params), r}
	i.identity()
	i.aminoLocks()
	i.lifetimes()
	i.timeouts()
	i.knownPeers()
	i.idleSettings()
}

func (i *inspection) path(name string) string { return i.router.Params.Path(name) }
func (i *inspection) isSet(name string) bool  { return i.router.Params.IsSet(name) }

func (i *inspection) identity() {
	if i.isSet("ProtocolPrefix") && i.isSet("V1ProtocolOverride") {
		i.Error(i.path("ProtocolPrefix"), "V1ProtocolOverride replaces the whole protocol ID, so this would have no effect", "remove one of the two")
	}
	switch {
	case i.public:
	case i.isAmino():
		i.Error(i.path("PublicIPNetwork"), fmt.Sprintf("%s is the public Amino DHT, to which a LAN DHT would announce private addresses", i.protocol), "set it to true, or choose another protocol ID")
	case !i.isSet("PublicIPNetwork"):
		i.Warn(i.path("PublicIPNetwork"), fmt.Sprintf("it is omitted, so %q is a LAN DHT (%s)", i.router.Name, i.protocol), "set it to true for a DHT on public addresses, or to false to confirm")
	case i.accelerated && !i.isPrivate():
		i.Warn(i.path("AcceleratedDHTClient"), "this is a LAN DHT, whereas stock Kubo's accelerated client always joins Amino", "set PublicIPNetwork to true for Amino")
	}
}

func (i *inspection) aminoLocks() {
	if !i.isAmino() {
		return
	}
	const mend = "remove it, or set ProtocolPrefix for a DHT of your own"
	locked := func(name, rule string) {
		i.Error(i.path(name), fmt.Sprintf("the Amino DHT (%s) requires %s", i.protocol, rule), mend)
	}
	if i.bucketSize != amino.DefaultBucketSize {
		locked("BucketSize", fmt.Sprintf("a bucket size of %d", amino.DefaultBucketSize))
	}
	if !i.providers {
		locked("DisableProviders", "provider records")
	}
	if !i.values {
		locked("DisableValues", "value records")
	}
	if !i.mayServe() {
		return
	}
	for _, name := range []string{"ProvideValidity", "MaxRecordAge"} {
		if i.router.Params.Duration(name) < amino.DefaultProvideValidity {
			i.Warn(i.path(name), "others count on Amino servers to keep their records for 48h", mend)
		}
	}
	if !i.recordRules.empty() {
		i.Warn(i.path("RecordFiltering"), "others count on Amino servers to take every valid record", mend)
	}
}

func (i *inspection) lifetimes() {
	cfg := i.Node.Config
	if _, used := i.router.Use(configschema.Provide); used && cfg.Provide.Enabled.WithDefault(config.DefaultProvideEnabled) {
		i.outlives("ProvideValidity", "Provide.DHT.Interval", cfg.Provide.DHT.Interval.WithDefault(config.DefaultProvideDHTInterval), maxProvideInterval)
	}
	if _, used := i.router.Use(configschema.PutIPNS); used {
		period, err := time.ParseDuration(cfg.Ipns.RepublishPeriod)
		if err != nil {
			period = republisher.DefaultRebroadcastInterval
		}
		i.outlives("MaxRecordAge", "Ipns.RepublishPeriod", period, maxRepublishPeriod)
		if i.replicationInterval > period && i.replicationInterval < i.maxRecordAge {
			i.Warn(i.path("RecordReplicationInterval"), fmt.Sprintf("names are republished every %s (Ipns.RepublishPeriod), before they would be copied", period), "shorten it")
		}
	}
	if i.replicationInterval >= i.maxRecordAge {
		i.Error(i.path("RecordReplicationInterval"), fmt.Sprintf("records expire after %s (MaxRecordAge), before they would be copied", i.maxRecordAge), "shorten it")
	}
}

func (i *inspection) outlives(name, renewal string, period, longest time.Duration) {
	lifetime := i.onOthers(i.router.Params.Duration(name))
	cause := fmt.Sprintf("records last %s and are renewed every %s (%s)", lifetime, period, renewal)
	mend := fmt.Sprintf("set %s to %s or less", renewal, min(lifetime/2, longest))
	if !i.isAmino() && period <= longest {
		mend += fmt.Sprintf(", or %s to %s or more on every server", name, 2*period)
	}
	switch {
	case lifetime <= period:
		i.Error(i.path(name), cause+", so they would lapse", mend)
	case lifetime/2 < period && i.isSet(name):
		i.Warn(i.path(name), cause+", so one missed renewal lets them lapse", mend)
	}
}

func (i *inspection) timeouts() {
	needed := lanProvideTime
	if i.public {
		needed = publicProvideTime
	}
	use, provides := i.router.Use(configschema.Provide)
	tooShort := func(path string, timeout time.Duration) {
		if provides && timeout > 0 && timeout < needed {
			i.Warn(path, fmt.Sprintf("%s is too short for a provide on the DHT %q", timeout, i.router.Name), fmt.Sprintf("allow at least %s, or remove the timeout", needed))
		}
	}
	tooShort(use.TimeoutPath, use.Timeout)
	tooShort(i.path("QueryTimeout"), i.queryTimeout)
}

func (i *inspection) knownPeers() {
	switch listed := len(i.router.Params.Strings("Members")) > 0; {
	case i.manual && !listed:
		i.Error(i.path("Members"), "BucketInserts is manual, so with no members the routing table stays empty", "list the members")
	case listed && !i.manual:
		i.Error(i.path("Members"), "members have no effect unless BucketInserts is manual", `set BucketInserts to "manual"`)
	}
	for _, name := range []string{"BootstrapPeers", "Members"} {
		entries := i.router.Params.Strings(name)
		if len(entries) > maxKnownPeers {
			i.Error(i.path(name), fmt.Sprintf("it has %d entries", len(entries)), fmt.Sprintf("list at most %d", maxKnownPeers))
			continue
		}
		for _, info := range readPeers(entries) {
			switch {
			case i.isPrivate() && isPublicBootstrapPeer(info):
				i.Error(i.path(name), fmt.Sprintf("%s is a public bootstrap peer, which does not speak %s", info.ID, i.protocol), "list servers of your own DHT")
			case i.queryFilter.Bars(info.ID), i.queryFilter.Deny.Has(info):
				i.Error(i.path(name), fmt.Sprintf("QueryFilter refuses %s", info.ID), "allow it there, or remove it here")
			case name == "Members" && (i.tableFilter.Bars(info.ID) || i.tableFilter.Deny.Has(info)):
				i.Error(i.path(name), fmt.Sprintf("RoutingTableFilter refuses %s", info.ID), "allow it there, or remove it here")
			}
		}
	}
	if i.isPrivate() && i.router.Params.String("Mode") != "server" && !i.isSet("BootstrapPeers") && !i.manual {
		i.Warn(i.path("BootstrapPeers"), fmt.Sprintf("with none, %s finds only the servers to which the node is connected anyway", i.protocol), "list some of its servers")
	}
}

// idleSettings refuses what another setting leaves with nothing to do.
func (i *inspection) idleSettings() {
	idle := func(name string, isIdle bool, reason string) {
		if isIdle && i.isSet(name) {
			i.Error(i.path(name), "it has no effect "+reason, "remove it")
		}
	}
	idle("RoutingTableRefreshPeriod", !i.autoRefresh, "with DisableAutoRefresh")
	idle("ProvideValidity", !i.providers, "with DisableProviders")
	for _, name := range []string{"MaxRecordAge", "RecordReplicationInterval", "LookupCaching"} {
		idle(name, !i.values, "with DisableValues")
	}
	idle("RecordFiltering", !i.mayServe() && !i.recordRules.empty(), "on a client, which takes no records")
	idle("RecordFiltering", i.mayServe() && !i.providers && !i.values, "with both DisableProviders and DisableValues")
	idle("DisjointQueryPaths", i.disjoint && i.concurrency == 1, "while Concurrency, the number of paths, is 1")
}

func checkAll(routers []*configschema.Router, c *configschema.Checker) {
	servers := map[protocol.ID]*configschema.Router{}
	providers := map[protocol.ID]*configschema.Router{}
	for _, r := range routers {
		s := readSettings(r.Params)
		_, provides := r.Use(configschema.Provide)
		const mend = "use one router for both, or give one a ProtocolPrefix of its own"
		switch {
		case s.mayServe() && servers[s.protocol] != nil:
			c.Error(r.Path(), fmt.Sprintf("%q and %q are both DHT servers on %s, and would take over each other's streams", servers[s.protocol].Name, r.Name, s.protocol), mend+`, or set the Mode of one to "client"`)
		case provides && providers[s.protocol] != nil:
			c.Error(r.Path(), fmt.Sprintf("%q and %q both provide on %s, so every record would be sent twice", providers[s.protocol].Name, r.Name, s.protocol), mend)
		}
		if s.mayServe() {
			servers[s.protocol] = r
		}
		if provides {
			providers[s.protocol] = r
		}
	}
}

// anyRouter tells whether a plan has a DHT for which holds is true.
func anyRouter(plan *configschema.Plan, holds func(*settings) bool) bool {
	return slices.ContainsFunc(plan.Routers, func(r *configschema.Router) bool {
		if r.Type != typeName {
			return false
		}
		s := readSettings(r.Params)
		return holds(&s)
	})
}
