#!/usr/bin/env bash

test_description="The config of each recipe runs"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# provides SEED: a new DAG gets its receipts, and the servers agree.
provides() {
	root=$(add_blocks 200 "$1") && dag_cids "$root" >keys &&
		ipfs provide wait --recursive --timeout 60s "$root" && json_is ".Coverage >= 0.99" swarm placement <keys
}

test_expect_success "start servers" 'start_swarm -servers 25 && start_router index'

test_expect_success "home connection" '
	init_node home && join_swarm && use_recipe home-connection && launch_daemon && provides home &&
	stat_is ".workers.max == 4" && kill_daemon
'

test_expect_success "large pinning node" '
	init_node large && join_swarm && use_recipe large-pinning-node && launch_daemon && provides large &&
	stat_is ".workers.max == 32" && kill_daemon
'

test_expect_success "the DHT and an HTTP router" '
	init_node both && join_swarm && use_recipe dht-and-http-router https://router.example index && ipfs routing check &&
	behave index authorization=token && ROUTER_TOKEN=token launch_daemon && provides both && router_has index keys &&
	behave index status=500 && test "$(ipfs routing findprovs "$root")" = "$(peer_id)" && kill_daemon
'

# The recipe empties what a default repo fills with "auto", and the test profile has emptied already.
init_member() {
	init_node "$1" && edit_config '.Bootstrap = ["auto"] | .Routing.DelegatedRouters = ["auto"] |
		.Ipns.DelegatedPublishers = ["auto"] | .DNS.Resolvers = {".": "auto"}' &&
		use_recipe private-swarm && json_is '[.Bootstrap, .Routing.DelegatedRouters, .Ipns, .DNS | .. | select(. == "auto")] == []' cat "$1/config" &&
		printf '/key/swarm/psk/1.0.0/\n/base16/\n%064d\n' 7 >"$1/swarm.key"
}

test_expect_success "private swarm" '
	unset TEST_DHT_STUB && export LIBP2P_FORCE_PNET=1 &&
	init_member first && launch_daemon && first=$(ipfs id | jq -r ".Addresses[0]") &&
	init_member second && ipfs bootstrap add "$first" && launch_daemon &&
	root=$(add_blocks 20 private) && ipfs provide wait --timeout 60s &&
	test "$(on first ipfs routing findprovs -n 1 "$root")" = "$(peer_id)" && kill_daemon && on first kill_daemon
'

test_done
