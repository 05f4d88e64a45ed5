#!/usr/bin/env bash

test_description="Each IPNS name and each destination fails alone, is retried and is shown"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/names.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# Lifts Kubo's least RepublishPeriod of a minute.
export DEBUG=true

target=/ipfs/bafkqaaa other=/ipfs/bafkqaalb

# Set by the first test.
self=""

# refuses_first FILTER: under that edit of the config, the names but the first reach
# the router "picky", and all reach "good".
refuses_first() {
	cp base.json "$IPFS_PATH/config" && edit_config "$1" && reset_router picky && reset_router good && launch_daemon &&
		wait_for ledger_is picky ".Names | length == 5" && wait_for ledger_is good ".Names | length == 6" &&
		wait_for grep -q "republishing IPNS names to picky.*$self.*HTTP 400" node.log &&
		outlet_is picky ".Failed > 0 and .Waiting > 0" && outlet_is good ".Failed == 0"
}

test_expect_success "set up six names, and a router that refuses the first" '
	start_router picky && start_router good && init_node && self=$(ipfs name publish -Q --allow-offline --ttl=10s $target) &&
	for alias in a b c d e; do
		ipfs key gen $alias && ipfs name publish --allow-offline --key=$alias $target || return 1
	done &&
	behave picky "status=400&refuse=$self" && route_all both && add_router both "$(group sequential picky good)" &&
	add_router picky "$(http_router picky "{\"Retries\": 0}")" && add_router good "$(http_router good)" &&
	edit_config ".Ipns.RepublishPeriod = \"5s\"" && cp "$IPFS_PATH/config" base.json
'

test_expect_success "the other names and routers are served under every provider setting" '
	refuses_first ".Provide.Enabled = false" && kill_daemon &&
	refuses_first ".Provide.DHT.SweepEnabled = false" && kill_daemon &&
	refuses_first ".Plugins.Plugins.herald.Config.BatchIPNS = false" && kill_daemon
'

test_expect_success "a republished name keeps its TTL" '
	stored_is good "$self" ".TTL == 10e9"
'

test_expect_success "a publish that a mandatory router misses is shown, and arrives later" '
	edit_config ".Ipns.RepublishPeriod = \"\"" && behave picky && launch_daemon && wait_for outlet_is picky ".Sent == 6" &&
	behave picky status=503 && fails_with "will be sent again" ipfs name publish $other &&
	outlet_is picky ".Waiting == 1 and .Failed > 0" && ipfs name stat | grep "^picky last failed" &&
	wait_for stored_is good "$self" ".Value == \"$other\"" &&
	behave picky && wait_for stored_is picky "$self" ".Value == \"$other\"" && wait_for outlet_is picky ".Waiting == 0" && kill_daemon
'

test_expect_success "pubsub is enough, with a warning" '
	stop_process picky && route_all picky && add_router picky "$(http_router picky "{\"Retries\": 0}")" &&
	launch_daemon --enable-namesys-pubsub &&
	ipfs name publish $target 2>err && grep "^Warning: .*pubsub" err && grep picky err &&
	test "$(ipfs name resolve --nocache 2>err)" = $target && grep "^Warning: .*pubsub" err &&
	ipfs name get "$self" >record && ipfs name put "$self" record &&
	outlet_is picky ".Waiting > 0" && kill_daemon
'

test_expect_success "a router that answers 501 abstains beside a DHT" '
	start_swarm -servers 3 && join_swarm && edit_config ".Plugins.Plugins.herald.Config = null | .Provide.Enabled = false" &&
	behave good "status=501" && route_all both &&
	add_router both "$(group parallel wan good)" && add_router wan "$(dht_router true)" && add_router good "$(http_router good)" &&
	launch_daemon && wait_for outlet_is wan ".Sent == 6" &&
	ipfs name publish $other && test "$(ipfs name resolve --nocache)" = $other &&
	ipfs routing findpeer "$(basename "$(swarm bootstrap | head -n 1)")" &&
	wait_for outlet_is good ".Waiting == 0 and .Failed == 0 and (.Abstains | contains(\"HTTP 501\"))"
'

test_expect_success "a publish of the same path with a shorter lifetime takes effect" '
	ipfs name publish --lifetime=24h --ttl=7s $other && test "$(entry_of node "$self" TTL)" = 7000000000 && kill_daemon
'

test_expect_success "each delegated publisher fails alone, with neither the sweep nor batches" '
	start_router down && behave down status=503 && behave good && reset_router good &&
	edit_config --arg good "$(url_of good)" --arg down "$(url_of down)" \
		".Routing = {Type: \"autoclient\", DelegatedRouters: []} | .Ipns.DelegatedPublishers = [\$good, \$down] | .Provide.Enabled = false |
		.Plugins.Plugins.herald.Config.BatchIPNS = false" &&
	launch_daemon && wait_for outlet_is dht ".Sent == 6" && wait_for outlet_is "$(host_of good)" ".Sent == 6" &&
	ipfs name publish $target && outlet_is "$(host_of down)" ".Waiting == 6 and .Failed > 0" &&
	behave down && wait_for stored_is down "$self" ".Value == \"$target\"" && wait_for outlet_is "other routers" ".Waiting == 0" &&
	stored_is good "$self" ".Puts == 2" && kill_daemon
'

test_expect_success "the accelerated client resolves a name from before the start, with no peers" '
	init_node fast && name=$(ipfs name publish -Q --allow-offline $target) &&
	edit_config ".Routing += {Type: \"dhtclient\", AcceleratedDHTClient: true}" && launch_daemon &&
	wait_for outlet_is "local copy" ".Sent == 1" && test "$(ipfs name resolve --nocache "$name")" = $target && kill_daemon
'

test_done
