#!/usr/bin/env bash

test_description="The DHT parameters that kad-dht lacks act in the daemon"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/dht.sh"
. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "publish a name from a server that replicates and filters" '
	start_swarm -servers 3 -protocol $ACME &&
	init_node keeper &&
	acme_router "{\"Mode\": \"server\", \"RecordReplicationInterval\": \"200ms\", \"RecordFiltering\": {\"Deny\": [{\"Namespaces\": [\"ipns\"]}]}}" &&
	launch_daemon &&
	root=$(add_blocks 2 named) && name=$(peer_id) &&
	wait_for counters_are ".table_peers == 3" &&
	ipfs name publish "$root"
'

test_expect_success "RecordReplicationInterval: a new server gets the name" '
	swarm add 1 &&
	wait_for counters_are ".values_replicated >= 1"
'

test_expect_success "BucketInserts: only members enter the table" '
	init_node seeker &&
	acme_router "{\"BucketInserts\": \"manual\", \"Members\": [\"$(server_address 1)\", \"$(server_address 2)\"],
		\"DisjointQueryPaths\": true, \"LookupCaching\": 1, \"QueryTimeout\": \"2s\"}" &&
	launch_daemon &&
	wait_for counters_are ".table_peers == 2 and .table_refusals > 0"
'

test_expect_success "the tree shows the settings" '
	ipfs routing tree >drawn &&
	grep -q DisjointQueryPaths drawn && grep -q "QueryTimeout.*2s" drawn
'

test_expect_success "DisjointQueryPaths: providers are found" '
	on keeper ipfs provide wait --timeout=60s &&
	test "$(ipfs routing findprovs "$root")" = "$name" &&
	counters_are ".disjoint_lookups > 0 and .table_peers == 2"
'

test_expect_success "RecordFiltering: the server refuses the names of others" '
	ipfs name publish /ipfs/bafkqaaa &&
	on keeper counters_are ".records_refused > 0" &&
	on keeper kill_daemon
'

test_expect_success "LookupCaching: one of two new servers gets the name" '
	swarm add 2 &&
	test "$(ipfs name resolve "$name")" = "/ipfs/$root" &&
	wait_for counters_are ".values_cached == 1"
'

test_expect_success "QueryTimeout: silent servers do not hold a look-up" '
	swarm kill -silent 0 1 2 3 4 5 &&
	fails_with QueryTimeout ipfs routing findpeer 12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA &&
	counters_are ".query_timeouts > 0" &&
	kill_daemon && stop_swarm
'

test_expect_success "PendingEntryTimeout: candidates wait at full buckets" '
	start_swarm -servers 12 -protocol $ACME &&
	acme_router "{\"BucketSize\": 1, \"PendingEntryTimeout\": \"500ms\", \"DisableAutoRefresh\": true}" &&
	launch_daemon &&
	swarm servers | cut -d" " -f3 | xargs ipfs swarm connect >/dev/null &&
	wait_for counters_are ".pending_dropped > 0"
'

test_done
