#!/usr/bin/env bash

test_description="The network goes and returns; a new root passes a backlog"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/faults.sh"

test_expect_success "a node that loses the network says so, and confirms nothing" '
	start_swarm -servers 8 -discard && init_node && join_swarm && launch_daemon &&
	root=$(add_blocks 200 before) && dag_cids "$root" >before && all_delivered before &&
	swarm kill $(seq 0 7) &&
	root=$(add_blocks 200 during) && dag_cids "$root" >during &&
	wait_for stat_is ".connectivity.status == \"disconnected\"" &&
	ipfs provide stat | grep "^Warning: wan is not taking announcements" &&
	test_must_fail ipfs provide wait -r --timeout=500ms "$root" 2>err && grep "wan has not confirmed 203" err
'

test_expect_success "when it returns, the queue goes out with no help" '
	swarm revive $(seq 0 7) && all_delivered during &&
	stat_is ".connectivity.status == \"online\"" &&
	json_is ".Problems == null" ipfs provide stat --enc=json
'

# At this rate the backlog takes minutes.
test_expect_success "build a backlog" '
	kill_daemon && edit_config ".Plugins.Plugins.herald.Config.MaxUploadBytesPerSecond = 50000" &&
	launch_daemon && root=$(add_blocks 15000 backlog) && dag_cids "$root" >backlog &&
	wait_for stat_is ".workers.active > 0 and .queues.pending_key_provides > 10000"
'

held_before_backlog() { swarm wait "$1" && json_is '.Coverage < 0.5' swarm placement <backlog; }

test_expect_success "an added root is held before the backlog is" '
	held_before_backlog "$(add_blocks 50 added)"
'

test_expect_success "so is a pinned one" '
	cid=$(echo pinned | ipfs block put) && ipfs pin add "$cid" && held_before_backlog "$cid"
'

test_expect_success "and, after a restart, one that the walk has yet to find" '
	kill_daemon && edit_config "$SLOW_WALK" && root=$(add_blocks 3000 meanwhile) && launch_daemon && held_before_backlog "$root"
'

test_done
