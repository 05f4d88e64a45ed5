#!/usr/bin/env bash

test_description="Republished names stay on the networks that name publish reaches"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/dht.sh"
. "$(dirname "$0")/lib/names.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# Lifts Kubo's least RepublishPeriod of a minute.
export DEBUG=true

target=/ipfs/bafkqaaa

lasts_a_day() { ipfs name get "$1" | json_is ".Entry.Validity > (now + 86400 | todate)" ipfs name inspect --enc=json; }

test_expect_success "a server of Amino and of a private DHT republishes a name to the latter" '
	start_swarm amino -servers 3 -seed 1 && start_swarm acme -servers 3 -protocol $ACME &&
	init_node && acme_router "{\"Mode\": \"server\"}" && use_swarm amino && join_swarm &&
	add_router wan "{\"Type\": \"dht\", \"Parameters\": {\"Mode\": \"server\", \"PublicIPNetwork\": true}}" &&
	route find-peers wan && edit_config ".Ipns.RepublishPeriod = \"2s\"" &&
	launch_daemon && wait_for counters_are ".table_peers == 3" &&
	name=$(ipfs name publish -Q --lifetime=1h $target) &&
	wait_for outlet_is acme ".Sent > 1" && wait_for outlet_is "local copy" ".Sent > 0"
'

knows_server() { ipfs stats dht wan | grep -q "$1"; }

test_expect_success "an Amino client that asks it does not get the name" '
	server=$(peer_id) && address=$(ipfs id -f "<addrs>" | head -n 1) &&
	init_node client && set_plugin off && launch_daemon --routing=dhtclient &&
	ipfs swarm connect "$address" && wait_for knows_server "$server" &&
	fails_with "could not resolve" ipfs name resolve "$name" && kill_daemon
'

test_expect_success "its own copy on the private DHT has been renewed" '
	use_node node && use_swarm acme && stop_swarm && lasts_a_day "$name" && kill_daemon
'

test_expect_success "while no WAN peer can be reached, a name goes to the LAN and waits for the WAN" '
	start_swarm lan -servers 3 -seed 2 -protocol lan && start_swarm wan -servers 1 -seed 3 &&
	init_node cut-off && join_swarm && swarm kill 0 &&
	name=$(ipfs name publish -Q --allow-offline $target) &&
	launch_daemon --routing=dhtclient && use_swarm lan && connect_swarm &&
	wait_for outlet_is lan ".Sent == 1" && outlet_is dht ".Sent == 0 and .Waiting == 1" && kill_daemon &&
	use_node client && launch_daemon --routing=dhtclient && connect_swarm &&
	wait_for lasts_a_day "$name" && kill_daemon
'

test_expect_success "with a WAN peer it goes there, and does not wait for a LAN" '
	start_swarm internet -servers 3 -seed 4 && use_node cut-off && join_swarm && launch_daemon --routing=dhtclient &&
	wait_for outlet_is dht ".Sent == 1" && wait_for outlet_is lan ".Waiting == 0 and .Sent == 0 and .Unreachable == null"
'

test_done
