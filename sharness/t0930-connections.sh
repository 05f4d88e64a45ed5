#!/usr/bin/env bash

test_description="Limits on connections slow delivery without stopping it, and delivery harms no download"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/faults.sh"

no_server_blamed() {
	curl -sS "http://$(awk -F/ '{ print $3 ":" $5 }' "$IPFS_PATH/api")/debug/metrics/prometheus" | grep '^herald_.*failures.*cause=' >failures &&
		! grep -v ' 0$' failures
}

is_named() { ipfs routing findpeer "$1" >/dev/null; }
dialed() { ipfs swarm peers --direction | grep "$1.*outbound"; }
# The provider hears of a new server with the receipts for later keys.
announces_to() { add_blocks 1 "$RANDOM" && ipfs provide wait --quiet && dialed "$1"; }
slowly() { for _ in $(seq "$1"); do dd bs=1M count=1 iflag=fullblock status=none && sleep 1; done && cat; }

test_expect_success "under a hard limit every key reaches its servers, and the limit is named" '
	start_swarm -servers 60 -discard && init_node hard && join_swarm &&
	echo "{\"System\": {\"ConnsOutbound\": 12}}" >"$IPFS_PATH/libp2p-resource-limit-overrides.json" &&
	launch_daemon &&
	root=$(add_blocks 1000 hard) && dag_cids "$root" >cids && all_delivered cids &&
	ipfs provide stat | tr "\n" " " | grep "slowed by a limit.*System.ConnsOutbound *allows *12" &&
	kill_daemon
'

test_expect_success "a connection manager that trims all it can costs no record" '
	init_node trimmed && join_swarm && swarm reset &&
	edit_config ".Swarm.ConnMgr = {LowWater: 1, HighWater: 2, GracePeriod: \"1s\", SilencePeriod: \"1s\"} |
		.Plugins.Plugins.herald.Config.MaxUploadBytesPerSecond = 100000" &&
	launch_daemon &&
	root=$(add_blocks 300 trimmed) && dag_cids "$root" >cids && all_delivered cids && no_server_blamed &&
	kill_daemon && stop_swarm
'

test_expect_success "a low limit on dials at a time is kept to, and named" '
	start_swarm -servers 60 -discard -round-trip 10ms && init_node few && join_swarm &&
	LIBP2P_SWARM_FD_LIMIT=6 launch_daemon &&
	root=$(add_blocks 300 few) && dag_cids "$root" >cids && all_delivered cids && no_server_blamed &&
	ipfs provide stat | tr -s "\n " " " | grep "slowed by a limit.*LIBP2P_SWARM_FD_LIMIT=6 allows 3 DHT dials" &&
	kill_daemon && stop_swarm
'

# Without a connection manager, no tag or protection keeps the connection open by chance.
test_expect_success "a server downloads a whole file over the connection that the provider opened" '
	start_swarm -servers 5 && init_node source && join_swarm &&
	edit_config ".Routing.Type = \"dhtclient\" | .Swarm.ConnMgr.Type = \"none\"" && launch_daemon && ipfs provide wait --quiet &&
	init_node reader && reader=$(peer_id) && set_plugin off && join_swarm &&
	edit_config ".Routing.Type = \"dhtserver\" | .Provide.Enabled = false" && launch_daemon &&
	init_node witness && join_swarm && launch_daemon && wait_for is_named "$reader" && kill_daemon &&
	use_node source && head -c 48M /dev/urandom >file && root=$(ipfs add --quieter file) && ipfs provide wait -r "$root" &&
	wait_for announces_to "$reader" &&
	on reader ipfs cat --timeout=60s "$root" | slowly 14 | cmp - file &&
	dialed "$reader" && kill_daemon && on reader kill_daemon
'

test_done
