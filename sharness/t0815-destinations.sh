#!/usr/bin/env bash

test_description="wait, status and stat with several destinations, and with one that falls behind"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/routers.sh"

# private_dht [PARAMETERS]
private_dht() {
	jq -n --argjson more "${1:-null}" --arg peers "$(swarm bootstrap)" \
		'{Type: "dht", Parameters: ({Mode: "client", PublicIPNetwork: true, ProtocolPrefix: "/acme", BootstrapPeers: ($peers | split("\n"))} + $more)}'
}

warns() { ipfs provide stat >warnings && grep "^Warning: $1" warnings; }

test_expect_success "an optional router that refuses holds up no wait, and is reported" '
	start_swarm -servers 5 -protocol /acme/kad/1.0.0 && start_router needed && start_router extra &&
	behave extra status=503 &&
	init_node && route_all all && add_router dht "$(private_dht)" &&
	add_router needed "$(http_router needed)" && add_router extra "$(http_router extra)" &&
	add_router all "$(group parallel dht needed "extra?")" &&
	launch_daemon && root=$(add_blocks 20 several) && dag_cids "$root" >cids &&
	ipfs provide wait -r --timeout=60s "$root" | grep "^21 CIDs announced to dht, needed$" &&
	router_has needed cids &&
	wait_for warns "extra is not taking announcements: .*503"
'

test_expect_success "status and stat show each on its own" '
	json_is "[.Destinations[] | [.Name, .Mandatory, .State, .Holders]] ==
		[[\"dht\", true, \"provided\", 5], [\"needed\", true, \"provided\", 1], [\"extra\", false, \"queued\", 0]]" \
		ipfs provide status --enc=json "$root" &&
	stat_is ".queues.pending_key_provides >= 21" --router extra &&
	ipfs provide stat --map --router needed | grep "^Keyspace of needed"
'

test_expect_success "a mandatory router that refuses fails the wait, in its own words" '
	behave needed status=503 && root=$(add_blocks 20 refused) && wait_for warns "needed is not taking" &&
	fails_with "needed has not confirmed 21" ipfs provide wait -r --timeout=2s "$root" && grep 503 err
'

test_expect_success "a cycle that cannot keep up names the setting to raise" '
	kill_daemon && route_all dht && add_router dht "$(private_dht "{\"ProvideValidity\": \"4s\"}")" &&
	edit_config ".Provide.DHT.Interval = \"2s\"" &&
	launch_daemon && add_blocks 500 behind && ipfs provide wait --timeout=60s && kill_daemon &&
	edit_config ".Plugins.Plugins.herald.Config.MaxUploadBytesPerSecond = 20000" && launch_daemon &&
	wait_for warns "dht is behind: .*raise MaxUploadBytesPerSecond" &&
	wait_for json_is "any(.Problems[]?; .Kind == \"expiry\")" ipfs provide stat --enc=json &&
	wait_for grep "ERROR.*dht is behind: .*expire.*raise MaxUploadBytesPerSecond" node.log
'

test_done
