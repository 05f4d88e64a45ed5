#!/usr/bin/env bash
test_description="Look-ups start from the peer map, and the newest record wins"
. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/routers.sh"
. "$PROJECT_DIR/sharness/lib/dht.sh"

FIRST=/ipfs/bafkqaalb SECOND=/ipfs/bafkqaalc THIRD=/ipfs/bafkqaald

set_own() { edit_config --arg key "$1" --argjson value "$2" '.Plugins.Plugins.herald.Config[$key] = $value'; }
has_table() { ipfs stats dht | grep -q 12D3Koo; }
start() { launch_daemon && wait_for has_table; }
resolves() { test "$(ipfs name resolve --nocache "${@:2}" "$name" | tail -n 1)" = "$1"; }
all_hold() { json_is "all(.Value == \"$1\" and .Sequence == $2)" swarm values "$name"; }
live_servers() { swarm servers | awk '$2 == "live" { print $1 }'; }
everyone_holds() {
	local servers
	mapfile -t servers < <(live_servers) && swarm hold "$name" "${servers[@]}" <"$1"
}

# names_work: the node in use publishes a new name, and is not taken back to its first record.
names_work() {
	key=key$((++KEYS)) && name=$(ipfs key gen "$key") &&
		ipfs name publish --key="$name" "$FIRST" && wait_for all_hold "$FIRST" 0 &&
		ipfs routing get "/ipns/$name" >old &&
		ipfs name publish --key="$name" "$SECOND" && wait_for all_hold "$SECOND" 1 &&
		everyone_holds old && resolves "$SECOND" --dht-record-count=0 && wait_for all_hold "$SECOND" 1
}

test_expect_success "a name reaches its 20 closest live servers, though some are dead" '
	start_swarm -servers 40 -round-trip 2ms && swarm kill -silent 37 38 39 && swarm kill 34 35 36 &&
	init_node owner && join_swarm && start && names_work &&
	json_is "length == 20" swarm values "$name" && owner=$(peer_id) &&
	ipfs key export -o shared.key "$key"
'

test_expect_success "a node that provides nothing finds providers and peers, and shows its steps" '
	root=$(add_blocks 1 found --fast-provide-wait) &&
	init_node reader && join_swarm && edit_config ".Provide.Enabled = false" && start &&
	test "$(ipfs routing findprovs "$root")" = "$owner" &&
	ipfs routing findprovs -v "$root" >steps && grep -q querying steps && grep -q "says use" steps &&
	ipfs routing findpeer "$(server_id 20)" >addrs && grep -qx "$(server_address 20 | sed "s|/p2p/.*||")" addrs &&
	test "$(ipfs dht query "$owner" | wc -l)" = 20 &&
	test "$(ipfs cat "$root")" = "$(blocks_data 1 found)"
'

test_expect_success "a resolve finds the newest record among stale ones, and repairs them" '
	swarm hold "$name" $(swarm values "$name" | jq ".[:12][].Server") <old &&
	resolves "$SECOND" --stream && wait_for all_hold "$SECOND" 1
'

test_expect_success "a record that was seen is not taken back, even after a restart" '
	kill_daemon && start && everyone_holds old && resolves "$SECOND" --dht-record-count=1
'

test_expect_success "a publish follows what another repo has published with the key" '
	ipfs key import shared shared.key && ipfs name publish --key=shared --sequence=7 "$THIRD" &&
	wait_for all_hold "$THIRD" 7 &&
	on owner resolves "$THIRD" &&
	on owner fails_with "sequence number 7" ipfs name publish --key="$name" --sequence=5 "$FIRST" &&
	on owner ipfs name publish --key="$name" "$FIRST" && wait_for all_hold "$FIRST" 8
'

test_expect_success "StockLookups gives the look-ups of kad-dht back, which remember nothing" '
	kill_daemon && swarm revive 34 35 36 37 38 39 && name=$owner &&
	on owner ipfs name publish "$FIRST" && on owner ipfs routing get "/ipns/$name" >old &&
	on owner ipfs name publish "$SECOND" && on owner ipfs routing get "/ipns/$name" >new && on owner kill_daemon &&
	set_own StockLookups true && start &&
	everyone_holds new && resolves "$SECOND" && everyone_holds old && resolves "$FIRST" && kill_daemon
'

test_expect_success "a node whose bootstrap peers are dead rejoins" '
	init_node rejoining && join_swarm && set_own WarmPeerMap true &&
	edit_config ".Internal.BackupBootstrapInterval = \"100ms\"" && start && names_work && kill_daemon &&
	swarm kill 0 1 2 && start && names_work && kill_daemon
'

test_expect_success "with no Bootstrap it dials nobody, whatever its map holds" '
	edit_config ".Bootstrap = []" && swarm reset && launch_daemon &&
	resolves "$SECOND" && ipfs routing findprovs "$root" && test_must_fail ipfs dht query "$owner" &&
	json_is ".AcceptedConnections == 0" swarm report -provider "$(peer_id)" && kill_daemon && stop_swarm
'

test_expect_success "a LAN of one server" '
	unset TEST_DHT_STUB && start_swarm lan -servers 1 -protocol lan &&
	init_node small && join_swarm && edit_config ".Routing.Type = \"dht\"" && start && names_work &&
	kill_daemon && stop_swarm && export TEST_DHT_STUB=1
'

test_expect_success "a dht router" '
	start_swarm acme -servers 5 -protocol "$ACME" &&
	init_node custom && acme_router "{\"DisjointQueryPaths\": true}" && start && names_work && kill_daemon
'

test_expect_success "routing check suggests the warm map in place of the accelerated client" '
	init_node accelerated && edit_config ".Routing.AcceleratedDHTClient = true" &&
	ipfs routing check >out && grep -q WarmPeerMap out &&
	set_own WarmPeerMap true && set_own StockLookups true &&
	json_is "any(.Problems[]; .Cause | contains(\"no effect while StockLookups\"))" ipfs routing check --enc=json
'

test_done
