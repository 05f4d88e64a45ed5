package main

import (
	"cmp"
	"fmt"
	"time"
)

// column is one way to configure the binary.
type column struct {
	name     string
	settings settings
	extra    bool // may fail to finish
}

func (c column) String() string { return c.name }

const pluginDisabled = "Plugins.Plugins.herald.Disabled"

var (
	herald = column{name: "herald", settings: settings{pluginDisabled: "false"}}
	stock  = column{name: "stock", settings: settings{pluginDisabled: "true"}}
	tuned  = column{name: "tuned", extra: true, settings: settings{
		pluginDisabled:                         "true",
		"Provide.DHT.MaxWorkers":               "64",
		"Provide.DHT.DedicatedPeriodicWorkers": "16",
		"Provide.DHT.DedicatedBurstWorkers":    "16",
	}}
	legacy = column{name: "legacy", extra: true, settings: settings{
		pluginDisabled:             "true",
		"Provide.DHT.SweepEnabled": "false",
	}}
	columns = []column{herald, stock, tuned, legacy}

	providingOff = settings{pluginDisabled: "true", "Provide.Enabled": "false"}
)

type size struct {
	keys, servers int
	interval      time.Duration // of a steady cycle
}

func (s size) String() string {
	text := fmt.Sprintf("%d keys, %d servers", s.keys, s.servers)
	if s.interval > 0 {
		text += fmt.Sprintf(", interval %v", s.interval)
	}
	return text
}

type scenario struct {
	name, title string
	quick, full size
	deadShare   float64
	roundTrip   time.Duration // the servers' median
	keepRecords bool          // the servers must answer look-ups
	// lan has the servers speak the LAN DHT's protocol, and routing is given to every column.
	lan        bool
	routing    settings
	heraldOnly bool
	columns    []column
	rows       []row
	measure    func(*run) (figures, error)
}

func (s scenario) String() string { return s.name }

func (s scenario) sizeFor(o options) size {
	chosen := s.quick
	if o.full {
		chosen = s.full
	}
	chosen.keys = cmp.Or(o.size.keys, chosen.keys)
	chosen.servers = cmp.Or(o.size.servers, chosen.servers)
	if chosen.interval > 0 {
		chosen.interval = cmp.Or(o.size.interval, chosen.interval)
	}
	return chosen
}

const memoryTarget = "<= 64 MiB"

func withDelivery(rows ...row) []row {
	return append(rows, row{coverage, ""}, row{precision, ""}, row{missingKeys, ""}, row{recordsPerKey, ""},
		row{findNode, ""}, row{peakConnections, ""}, row{dials, ""})
}

func addRows(cpuTarget, timeTarget, holdersTarget string) []row {
	return withDelivery(row{cpu, cpuTarget}, row{elapsed, timeTarget}, row{diskWritten, ""},
		row{peakMemory, ""}, row{holders, holdersTarget}, row{earlierConnections, ""})
}

var scenarios = []scenario{
	{
		name: "steady", title: "one reprovide cycle", measure: measureSteady, columns: columns,
		quick: size{20_000, 150, 20 * time.Second}, full: size{1_000_000, 1000, 360 * time.Second},
		rows: withDelivery(row{cpu, "ratio <= 0.1"}, row{diskWritten, "ratio <= 0.033"}, row{peakMemory, ""},
			row{extraMemory, memoryTarget}, row{warmUpMemory, memoryTarget}, row{indexSize, "<= 48 B"}),
	},
	{
		name: "few", title: "one reprovide cycle in a small network", measure: measureSteady, columns: []column{herald, stock},
		quick: size{20_000, 10, 15 * time.Second}, full: size{1_000_000, 10, 180 * time.Second},
		rows: withDelivery(row{cpu, ""}, row{peakMemory, ""}, row{extraMemory, memoryTarget}, row{warmUpMemory, memoryTarget}),
	},
	{
		name: "direct", title: "a walk and a tenth of a cycle, keys fed to the provider without Kubo", measure: measureDirect,
		columns: []column{herald}, heraldOnly: true,
		quick: size{200_000, 150, 200 * time.Second}, full: size{10_000_000, 1000, time.Hour},
		rows: []row{
			{peakMemory, ""}, {extraMemory, memoryTarget}, {warmUpMemory, memoryTarget}, {restartMemory, memoryTarget},
			{indexSize, "<= 48 B"}, {cpu, ""}, {diskWritten, ""}, {elapsed, ""}, {keysSent, ""}, {precision, ""}, {peakConnections, ""},
		},
	},
	{
		name: "add", title: "ipfs add until all blocks are held", measure: measureAdd, columns: columns,
		quick: size{keys: 10_000, servers: 150}, full: size{keys: 1_000_000, servers: 1000},
		rows: addRows("ratio <= 0.2", "", ""),
	},
	{
		name: "add-small", title: "ipfs add until all blocks are held", measure: measureAdd, columns: []column{herald, stock},
		quick: size{keys: 40_000, servers: 150}, full: size{keys: 40_000, servers: 150},
		rows: addRows("ratio <= 0.4", "", ""),
	},
	{
		name: "dead", title: "ipfs add with 30% of the servers silent", measure: measureAdd, columns: []column{herald, stock},
		quick: size{keys: 5000, servers: 150}, full: size{keys: 100_000, servers: 1000}, deadShare: 0.3,
		rows: addRows("", "ratio <= 0.5", "20"),
	},
	{
		name: "latency", title: "ipfs add with 30% of the servers silent and round trips of 100 ms", measure: measureAdd, columns: []column{herald, stock},
		quick: size{keys: 5000, servers: 150}, full: size{keys: 100_000, servers: 1000}, deadShare: 0.3, roundTrip: 100 * time.Millisecond,
		rows: append(addRows("ratio <= 0.333", "ratio <= 0.45", "20"), row{dialsPerServer, "<= 1.3"}),
	},
	{
		name: "addresses", title: "ipfs add on a node with 13 addresses", measure: measureAddresses, columns: []column{herald, stock},
		quick: size{keys: 10_000, servers: 50}, full: size{keys: 100_000, servers: 1000}, keepRecords: true,
		rows: []row{{recordSize, "<= 115 B"}, {addressesLearned, "13"}, {coverage, ""}},
	},
	{
		name: "root", title: "new roots behind a backlog", measure: measureRoots, columns: []column{herald, stock},
		quick: size{keys: 100_000, servers: 150}, full: size{keys: 1_250_000, servers: 1000},
		rows: []row{{medianRootDelay, ""}, {worstRootDelay, "<= 1 s"}, {backlog, ""}},
	},
	waitScenario("wait-all", "all"),
	waitScenario("wait-roots", "roots"),
	waitScenario("wait-pinned", "pinned+mfs"),
	walkScenario,
	namesScenario,
	lookupsScenario, customLookupsScenario(),
	unpinScenario, unpinAllScenario, replaceScenario,
}
