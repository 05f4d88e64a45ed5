#!/usr/bin/env bash

test_description="IPNS names are republished through the peer map"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/names.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# Lifts Kubo's least RepublishPeriod of a minute.
export DEBUG=true

set_batch() { edit_config ".Plugins.Plugins.herald.Config.BatchIPNS = $1"; }

# publish_offline ALIAS [FLAGS of key gen]: only a republisher can get this name to a server.
publish_offline() {
	target=/ipfs/$(put_block target) && ipfs key gen "$@" >>names &&
		ipfs name publish --allow-offline --key="$1" "$target" >/dev/null
}

resolves() { test "$(on "$1" ipfs name resolve --nocache --dht-record-count=1 --dht-timeout=5s "$2")" = "$3"; }
all_resolve() { while read -r name; do wait_for resolves "$1" "$name" "$target" || return; done <names; }

validity_changed() { now=$(entry_of client "$1" Validity) && [ -n "$now" ] && [ "$now" != "$2" ]; }

test_expect_success "set up a stock client, a delegated publisher and names that no server has" '
	start_swarm -servers 30 &&
	init_node client && set_plugin off && join_swarm && launch_daemon --routing=dhtclient &&
	init_node delegate && launch_daemon --offline && delegate=$(cat "$IPFS_PATH/gateway") &&
	init_node &&
	publish_offline one && publish_offline two && publish_offline rsa --type=rsa &&
	ipfs key gen unpublished && first=$(head -n 1 names)
'

test_expect_success "the setting is checked" '
	set_batch "\"yes\"" && test_expect_code 1 timeout 60 ipfs daemon 2>err &&
	grep "BatchIPNS: must be true or false" err
'

test_expect_success "names wait while there is no server, but reach the delegated publisher" '
	set_batch null &&
	edit_config --arg url "$delegate/routing/v1/ipns" ".Ipns.DelegatedPublishers = [\$url]" &&
	launch_daemon && all_resolve delegate &&
	outlet_is dht ".Waiting == 3 and .Sent == 0" && ipfs name stat | grep "dht is unreachable"
'

test_expect_success "then each goes to 20 servers, and a stock client resolves it" '
	swarm reset && connect_swarm && wait_for outlet_is dht ".Sent == 3 and .Waiting == 0" &&
	json_is ".PutValue == 4 * 20" swarm report &&
	all_resolve client && ipfs name stat | grep "^Names: 3,"
'

test_expect_success "name publish stays immediate" '
	other=/ipfs/$(put_block other) && own=$(ipfs name publish -Q "$other") &&
	resolves client "$own" "$other" && kill_daemon
'

test_expect_success "each period extends the records and keeps their sequence numbers" '
	edit_config ".Ipns.RepublishPeriod = \"2s\"" && join_swarm && launch_daemon &&
	wait_for outlet_is dht ".Sent >= 4" && before=$(entry_of client "$first" Validity) &&
	wait_for validity_changed "$first" "$before" &&
	test "$(entry_of client "$first" Sequence)" = 0
'

test_expect_success "dead servers are replaced, and a failing publisher is reported" '
	kill_daemon && on delegate kill_daemon && swarm kill $(seq 20 29) && swarm reset &&
	edit_config ".Ipns.RepublishPeriod = \"\"" && launch_daemon &&
	wait_for outlet_is dht ".Sent == 4" && json_is ".PutValue == 5 * 20" swarm report &&
	wait_for outlet_is "other routers" ".Failed > 0 and .Waiting == 4" &&
	grep "republishing IPNS names to ${delegate#http://}" node.log && kill_daemon
'

test_expect_success "under custom routing, only the routers under put-ipns get records" '
	on client kill_daemon && stop_swarm && start_swarm -servers 5 -seed 1 &&
	start_swarm unused -servers 5 -seed 2 -protocol lan && start_router publisher &&
	init_node custom && rm names && publish_offline one && publish_offline rsa --type=rsa &&
	route_all lan && add_router wan "$(dht_router true)" && add_router lan "$(dht_router false)" &&
	add_router publisher "$(http_router publisher)" && add_router both "$(group parallel wan publisher)" &&
	route put-ipns both && use_swarm swarm && join_swarm && launch_daemon && use_swarm unused && connect_swarm &&
	wait_for outlet_is wan ".Sent == 2" && wait_for outlet_is "other routers" ".Sent == 2 and .Failed == 0" &&
	json_is ".PutValue == 0" swarm report && use_swarm swarm && json_is ".PutValue == 3 * 5" swarm report &&
	curl -fsS -H "Accept: application/vnd.ipfs.ipns-record" "$(url_of publisher)/routing/v1/ipns/$(head -n 1 names)" >record &&
	ipfs name inspect record | grep "$target" && kill_daemon
'

test_expect_success "the only server of a network serves its renewed names, and pubsub gets them" '
	init_node lone && rm names && publish_offline one &&
	before=$(entry_of lone "$(cat names)" Validity) && launch_daemon --routing=dhtserver --enable-namesys-pubsub &&
	wait_for outlet_is "other routers" ".Sent == 1" && ipfs name pubsub subs | grep -f names &&
	lone=$(ipfs id -f "<addrs>" | head -n 1) && use_node client &&
	edit_config --arg lone "$lone" ".Bootstrap = [\$lone]" && launch_daemon --routing=dhtclient &&
	wait_for validity_changed "$(cat names)" "$before"
'

test_done
