#!/usr/bin/env bash

test_description="After kill -9, every key whose command had returned is delivered"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/faults.sh"

# KILL_SEED and KILL_ROUNDS choose other and more moments.
RANDOM=${KILL_SEED:-1}
ROUNDS=${KILL_ROUNDS:-3}

# crash_within MILLISECONDS
crash_within() { sleep "$(printf '0.%03d' $((RANDOM % $1)))" && kill_daemon KILL; }

# intake NAME: stores and provides until the daemon is gone, noting what was
# acknowledged. Under the roots strategy no walk can bring back the leaves.
intake() {
	local i root
	for i in $(seq 50); do
		root=$(add_blocks 100 "$1-$i" --pin=false) && dag_cids "$root" >pending &&
			ipfs provide once -r "$root" && cat pending >>acknowledged &&
			root=$(add_blocks 1 "$1+$i") && echo "$root" >>acknowledged || return 0
	done
}

lines_exceed() { [ "$(wc -l <"$1")" -gt "$2" ]; }

crash_during_intake() {
	local round before
	for round in $(seq "$ROUNDS"); do
		before=$(wc -l <acknowledged) && launch_daemon && connect_all &&
			background intake intake "$NODE$round" &&
			wait_for lines_exceed acknowledged "$before" && crash_within 400 &&
			wait "$(pid_of intake)" || return
	done
}

crash_during_walk() {
	for _ in $(seq "$ROUNDS"); do
		launch_daemon && crash_within 600 || return
	done
}

has_records() { json_is '.Records > 0' swarm report -provider "$(peer_id)"; }

test_expect_success "start a swarm" 'start_swarm -servers 8 -discard'

for datastore in leveldb pebble; do
	test_expect_success "$datastore: killed as soon as provide once has returned" '
		init_${datastore}_node $datastore && join_swarm &&
		edit_config ".Provide.Strategy = \"roots\"" &&
		edit_config ".Plugins.Plugins.herald.Config.MaxUploadBytesPerSecond = 1000" &&
		launch_daemon && connect_all &&
		root=$(add_blocks 500 $datastore --pin=false) && dag_cids "$root" >acknowledged &&
		ipfs provide once -r "$root" && kill_daemon KILL &&
		json_is ".Coverage < 0.5" swarm placement <acknowledged
	'

	# The cap keeps a backlog, so each kill also interrupts sending.
	test_expect_success "$datastore: killed during intake and sending" '
		edit_config ".Plugins.Plugins.herald.Config.MaxUploadBytesPerSecond = 200000" &&
		crash_during_intake && has_records
	'

	test_expect_success "$datastore: killed while reconciling" '
		edit_config ".Provide.Strategy = \"pinned\" | $SLOW_WALK" &&
		offline_blocks 3000 walked-$datastore >walked &&
		crash_during_walk
	'

	test_expect_success "$datastore: nothing is lost or damaged" '
		edit_config "del(.Plugins.Plugins.herald, .Provide.DHT.KeystoreBatchSize)" && launch_daemon &&
		all_delivered acknowledged walked &&
		kill_daemon && test "$(ipfs diag datastore count /herald/provider/aside)" = 0
	'
done

test_done
