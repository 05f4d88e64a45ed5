#!/usr/bin/env bash

test_description="SIGTERM ends the daemon within 5 seconds, and loses nothing"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/faults.sh"

terminate() {
	local pid
	pid=$(pid_of "$NODE") && kill -TERM "$pid" &&
		timeout 5 sh -c "while kill -0 $pid 2>/dev/null; do sleep 0.05; done" &&
		wait "$pid" &&
		! grep -e panic -e "failure on stop" "$NODE.log"
}

endless_add() { blocks_data 5000000 endless | ipfs add --quieter --raw-leaves --chunker=size-32; }

test_expect_success "while sending to silent servers, with a command waiting" '
	start_swarm -servers 8 -discard && init_leveldb_node node && join_swarm && launch_daemon &&
	ipfs provide wait --timeout=60s &&
	swarm kill -silent $(seq 0 7) &&
	root=$(add_blocks 500 silent) && dag_cids "$root" >silent &&
	background waiter ipfs provide wait --progress --enc=json &&
	wait_for grep -q Remaining waiter.log &&
	terminate
'

test_expect_success "while starting among silent servers" '
	background node ipfs daemon && wait_for grep -q "Swarm listening\|RPC API server" node.log &&
	terminate
'

test_expect_success "during a walk" '
	swarm revive $(seq 0 7) &&
	offline_blocks 3000 walked >walked &&
	edit_config "$SLOW_WALK" &&
	launch_daemon && terminate
'

test_expect_success "while held back by the upload cap" '
	edit_config "del(.Provide.DHT.KeystoreBatchSize) | .Plugins.Plugins.herald.Config.MaxUploadBytesPerSecond = 1000" &&
	launch_daemon && wait_for stat_is ".workers.active > 0" &&
	terminate
'

test_expect_success "all of it goes out after a restart" '
	edit_config "del(.Plugins.Plugins.herald)" && launch_daemon && all_delivered silent walked
'

stalled_add() { { blocks_data 20000 stalled && sleep 20; } | ipfs add --quieter --raw-leaves --chunker=size-32; }

test_expect_success "with a client stalled in its upload" '
	background stalled stalled_add &&
	wait_for stat_is ".schedule.keys > 5000" &&
	terminate
'

for datastore in leveldb pebble; do
	test_expect_success "during an add on $datastore, which fails" '
		"init_${datastore}_node" "$datastore" && join_swarm && launch_daemon &&
		background add endless_add &&
		wait_for stat_is ".schedule.keys > 5000" &&
		terminate &&
		! wait "$(pid_of add)" && cat add.log
	'
done

test_done
