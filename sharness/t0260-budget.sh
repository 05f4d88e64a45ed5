#!/usr/bin/env bash

test_description="Connections and dials stay within their budget, counted at the servers"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/faults.sh"

# For Kubo's own dials, and for closed connections that a server has yet to notice.
SLACK=16
# kad-dht claims the connections to its first two buckets, whoever opened them.
PROTECTED=40

traffic() { swarm report | jq ".$1"; }
traffic_is() { json_is "$1" swarm report; }

dht_is_quiet() {
	local before
	before=$(traffic FindNode) && sleep 1 && traffic_is ".FindNode == $before"
}

few_connections() {
	ipfs swarm peers | tail -n +5 | xargs -r ipfs swarm disconnect >/dev/null
	traffic_is '.OpenConnections <= 4'
}

# announce NAME CONFIG_FILTER: a copy of the first node, with four connections once its DHT has
# bootstrapped, announces to every server. Leaves the counts in NAME.json.
announce() {
	local began root
	cp -R blank "$1" && use_node "$1" && join_swarm && edit_config ".Swarm.ConnMgr.HighWater = 1000 | $2" &&
		launch_daemon && ipfs provide wait --quiet --timeout=60s &&
		wait_for dht_is_quiet && wait_for few_connections && swarm reset &&
		began=$SECONDS &&
		root=$(add_blocks 500 "$1") && dag_cids "$root" >cids && all_delivered cids &&
		swarm report | jq ".Seconds = $((SECONDS + 1 - began))" | tee "$1.json" &&
		kill_daemon
}

test_expect_success "with a budget larger than the swarm, the node connects to most servers at once" '
	init_node blank && start_swarm -servers 200 -discard &&
	announce free ".Plugins.Plugins.herald.Config.MaxDialsPerSecond = 0" &&
	jq -e ".PeakConnections >= 150" free.json
'

test_expect_success "connections stay within MaxWorkers x MaxProvideConnsPerWorker" '
	announce few ".Provide.DHT.MaxWorkers = 4 | .Provide.DHT.MaxProvideConnsPerWorker = 4" &&
	jq -e ".AcceptedConnections >= 150 and .PeakConnections <= 4 + 4 * 4 + $PROTECTED + $SLACK" few.json
'

# A slow machine only makes this easier to meet.
test_expect_success "dials stay within MaxDialsPerSecond" '
	announce slow ".Plugins.Plugins.herald.Config.MaxDialsPerSecond = 15" &&
	jq -e ".AcceptedConnections >= 150 and .AcceptedConnections <= 15 * .Seconds + $SLACK" slow.json
'

test_done
