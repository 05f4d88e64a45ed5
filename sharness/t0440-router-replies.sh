#!/usr/bin/env bash

test_description="Whatever works with a router on stock works"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# static_router ADDRESS: prints a router that knows the source under that address.
static_router() { jq -n --arg id "$(on source peer_id)" --arg address "$1" '{Type: "static", Parameters: {Providers: [{ID: $id, Addrs: [$address]}]}}'; }

lan_router() { route_all lan && add_router lan '{"Type": "dht"}'; }
says() { "${@:2}" | tr -s "\n " " " | grep -q "$1"; }
finds() { test "$(ipfs routing findprovs "$1")" = "$2"; }

test_expect_success "200 with no body is a receipt" '
	start_router index && behave index empty-receipt &&
	init_node source && route_all index && add_router index "$(http_router index)" && launch_daemon &&
	root=$(add_blocks 52 source) && dag_cids "$root" >keys && ipfs provide wait --timeout 60s && router_has index keys
'

test_expect_success "a provider whose first address is stale is still reached, and listed once" '
	behave index delay=300ms && init_node && route_all both && route provide off && add_router off "{\"Type\": \"none\"}" &&
	add_router stale "$(static_router /unix/gone)" && add_router index "$(http_router index)" &&
	add_router left "$(group parallel stale index)" && add_router right "$(group parallel index)" &&
	add_router both "$(group parallel left right)" && launch_daemon &&
	ipfs cat --timeout 60s "$root" >fetched && blocks_data 52 source | test_cmp - fetched && finds "$root" "$(on source peer_id)"
'

test_expect_success "a router that two groups share gets one request" '
	unknown=$(add_blocks 1 unknown --only-hash) && reset_router index && finds "$unknown" "$(on source peer_id)" &&
	ledger_is index ".Requests == 1" && kill_daemon
'

test_expect_success "under the legacy provider, a refused key costs no other" '
	use_node source && kill_daemon && edit_config ".Provide.DHT.SweepEnabled = false" &&
	behave index "status=451&refuse=$root" && reset_router index && launch_daemon && ipfs routing reprovide &&
	tail -n +2 keys >others && router_has index others && kill_daemon
'

test_expect_success "a 400 to the first key is taken for an unknown path, and a later one for that key alone" '
	init_node picky && route_all index && add_router index "$(http_router index)" && behave index "status=400&only=PUT" &&
	launch_daemon && add_blocks 1 first >/dev/null && wait_for says "does not take announcements" ipfs provide stat && kill_daemon &&
	refused=$(add_blocks 1 refused --only-hash) && behave index "status=400&refuse=$refused" && launch_daemon &&
	ipfs provide wait --timeout 60s && add_blocks 1 refused && dag_cids "$(add_blocks 300 after)" >keys &&
	wait_for router_has index keys && wait_for says refused ipfs provide status "$refused" && kill_daemon
'

test_expect_success "two nodes with a LAN dht router and no Mode serve each other" '
	init_node one && lan_router && launch_daemon && address=$(ipfs id -f "<addrs>" | head -n 1) &&
	init_node two && lan_router && launch_daemon && ipfs swarm connect "$address" &&
	root=$(add_blocks 1 lan) && ipfs provide wait --timeout 60s "$root" && kill_daemon &&
	use_node one && wait_for finds "$root" "$(on two peer_id)" && kill_daemon
'

test_done
