#!/usr/bin/env bash

test_description="Limits on connections slow delivery without stopping it"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/faults.sh"

no_server_blamed() {
	curl -sS "http://$(awk -F/ '{ print $3 ":" $5 }' "$IPFS_PATH/api")/debug/metrics/prometheus" | grep '^herald_.*failures.*cause=' >failures &&
		! grep -v ' 0$' failures
}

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

test_done
