#!/usr/bin/env bash

test_description="Custom routing, in the shapes that operators write, provides and finds"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# add_keys COUNT SEED [FLAGS]: lists the new CIDs in the file keys.
add_keys() { root=$(add_blocks "$@") && dag_cids "$root" >keys; }
use_legacy() { edit_config '.Provide.DHT.SweepEnabled = false'; }
has_table() { json_is '[.Buckets[].Peers[]?] | length > 0' ipfs stats dht "$1" --enc=json; }
finds_self() { ipfs routing findprovs "$root" >found && test "$(cat found)" = "$(peer_id)"; }
publishes() { name=$(ipfs name publish -Q "$root") && test "$(ipfs name resolve --nocache "$name")" = "/ipfs/$root"; }

test_expect_success "start servers" '
	start_router web && start_router other && start_router gone && stop_process gone &&
	start_swarm lan -servers 5 -protocol lan -seed 7 && start_swarm wan -servers 25
'

test_expect_success "DHT and sidecar: every key reaches both" '
	init_node sidecar && join_swarm && use_sample dht-and-sidecar http://127.0.0.1:18080 web &&
	launch_daemon && add_keys 300 sweep &&
	swarm wait <keys && wait_for router_has web keys &&
	ledger_is web ".MostAtOnce == 1" &&
	ipfs provide wait --timeout 60s &&
	stat_is ".network.replication_factor == 20" && stat_is ".operations.past.keys_provided >= 300" --router sidecar
'

test_expect_success "--fast-provide-wait waits although all routers are optional" '
	behave web delay=300ms && add_blocks 1 awaited --fast-provide-wait >keys && router_has web keys && behave web &&
	json_is ".Coverage == 1" swarm placement "$(cat keys)"
'

test_expect_success "the DHT commands work" '
	ipfs stats dht >tables && grep "^DHT amino" tables && has_table wan && has_table amino &&
	fails_with "this node has: amino" ipfs stats dht lan &&
	ipfs dht query "$(peer_id)" >closest && test "$(wc -l <closest)" -eq 20 &&
	ipfs version check && finds_self && publishes
'

test_expect_success "the gateway serves /routing/v1" '
	gateway=$(cat "$IPFS_PATH/gateway")/routing/v1 &&
	curl -fsS "$gateway/providers/$root" | grep "$(peer_id)" &&
	json_is ".Peers | length == 20" curl -fsS "$gateway/dht/closest/peers/$root" &&
	curl -fsS -H "Accept: application/vnd.ipfs.ipns-record" "$gateway/ipns/$name" | ipfs name inspect | grep "$root" &&
	kill_daemon
'

test_expect_success "DHT and sidecar, legacy provider: provides and reprovides to both" '
	init_node legacy && join_swarm && use_sample dht-and-sidecar http://127.0.0.1:18080 web && use_legacy &&
	launch_daemon && wait_for has_table amino && add_keys 40 legacy --fast-provide-wait &&
	swarm wait <keys && wait_for router_has web keys &&
	swarm reset && reset_router web && ipfs routing reprovide &&
	swarm wait <keys && router_has web keys && kill_daemon
'

test_expect_success "the legacy provider takes over what only the sidecar has confirmed" '
	init_node switch && use_sample dht-and-sidecar http://127.0.0.1:18080 web && launch_daemon &&
	add_keys 10 stranded && wait_for router_has web keys && kill_daemon &&
	use_legacy && launch_daemon && connect_swarm && swarm wait -timeout 30s <keys && kill_daemon
'

for sweep in true false; do
	test_expect_success "office LAN, SweepEnabled=$sweep: provides, and again each interval" '
		use_swarm lan && init_node "office-$sweep" && join_swarm && use_sample office-lan &&
		edit_config ".Provide.DHT += {Interval: \"2s\", SweepEnabled: $sweep}" &&
		launch_daemon && add_keys 40 "office-$sweep" && swarm wait <keys &&
		swarm reset && swarm wait <keys && swarm reset && swarm wait <keys &&
		has_table lan && ipfs dht query "$(peer_id)" >closest && test "$(wc -l <closest)" -eq 5 && ipfs version check &&
		curl -sS "$(cat "$IPFS_PATH/gateway")/routing/v1/dht/closest/peers/$root" | grep "not supported" &&
		kill_daemon
	'
done

test_expect_success "trackers only: no peers, and both get every key" '
	init_node trackers &&
	use_sample trackers-only http://127.0.0.1:18080 web http://127.0.0.1:18081 other http://127.0.0.1:18089 gone &&
	launch_daemon && add_keys 300 trackers &&
	wait_for router_has web keys && wait_for router_has other keys && test_must_fail has_peers && finds_self &&
	reset_router other && ipfs provide once "$root" && echo "$root" >keys && wait_for router_has other keys &&
	fails_with "router \"unused\": " ipfs name publish "$root" && grep "is unreachable" err &&
	fails_with "not a DHT" ipfs stats dht && fails_with "not a DHT" ipfs dht query "$(peer_id)" &&
	kill_daemon
'

test_expect_success "documented spellings mean what they look like" '
	init_node spellings && join_swarm && use_sample documented-spellings http://127.0.0.1:18080 web &&
	launch_daemon && add_keys 20 spellings && swarm wait <keys && wait_for router_has web keys &&
	json_is "[.. | objects | select(has(\"Mandatory\")) | .Mandatory] == [false, true]" ipfs provide status --enc=json "$root" &&
	finds_self && publishes && kill_daemon
'

test_expect_success "an old reframe config provides once it is migrated" '
	use_swarm wan && init_node old && join_swarm && use_sample old-reframe http://127.0.0.1:18080 web &&
	ipfs routing migrate --write && launch_daemon && add_keys 20 old &&
	ipfs provide wait --timeout 60s && swarm wait <keys && router_has web keys && kill_daemon
'

join_both() {
	use_swarm wan && edit_config --arg addresses "$(swarm bootstrap && use_swarm lan && swarm bootstrap)" \
		'.Bootstrap = ($addresses | split("\n"))' && launch_daemon && use_swarm lan && connect_swarm && use_swarm wan && connect_swarm &&
		wait_for has_table dht-lan && wait_for has_table dht-wan
}

test_expect_success "a group for each method" '
	init_node groups && use_sample group-per-method http://127.0.0.1:18080 web && join_both &&
	add_keys 20 groups && swarm wait <keys && wait_for router_has web keys && use_swarm lan && swarm wait <keys &&
	stat_is ".network.avg_holders == 20" && stat_is ".network.avg_holders == 5" --lan &&
	finds_self && wait_for publishes && kill_daemon
'

test_expect_success "LAN and WAN: only the WAN is under provide" '
	init_node both && use_sample lan-and-wan && join_both &&
	add_keys 20 both && swarm wait <keys && use_swarm lan && unannounced "$root" &&
	finds_self && publishes && kill_daemon
'

test_done
