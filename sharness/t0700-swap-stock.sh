#!/usr/bin/env bash

test_description="Swapping between stock Kubo and Herald leaves no key unannounced"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# run_as on|off: starts Herald or stock on the swarm, with its counts at zero.
run_as() { set_plugin "$1" && join_swarm && swarm reset && launch_daemon; }

# strand_as on|off: starts it with a peer, so that provide once works, but no DHT server.
strand_as() { set_plugin "$1" && start_stranded && xargs ipfs swarm connect <bystander.addr; }

# new_blocks NAME COUNT: pins blocks and lists them in the file NAME.
new_blocks() { root=$(add_blocks "$2" "$1" --fast-provide-root=false --fast-provide-dag) && dag_cids "$root" >"$1"; }

# new_once NAME: asks for blocks that the strategy does not yield.
new_once() { root=$(add_blocks 30 "$1" --pin=false) && dag_cids "$root" >"$1" && ipfs provide once -r "$root"; }

# Stock misplaces records, so any holder will do.
announced() { cat "$@" | swarm wait -coverage 0; }
# A root catches up ahead of its slot, so only the leaves count.
none_announced() { tail -n +2 "$1" | unannounced; }
stored() { ipfs diag datastore count "$1"; }
stock_is_idle() { stat_is '.workers.active == 0 and .queues.pending_region_reprovides == 0'; }

test_expect_success "set up" '
	start_swarm -servers 5 &&
	init_node bystander && launch_daemon --routing=none &&
	ipfs id -f "<addrs>" | head -n 1 >bystander.addr
'

for profile in flatfs pebbleds; do
	# The flatfs profile keeps all but blocks in leveldb.
	test_expect_success "$profile: stock announces some keys and leaves others queued" '
		init_node "$profile" "$profile" && edit_config ".Provide.Strategy = \"pinned\"" &&
		set_plugin off && new_blocks old 40 &&
		run_as off && announced old && wait_for stock_is_idle && kill_daemon &&
		strand_as off && new_once stock-once &&
		wait_for stat_is ".queues.pending_key_provides >= 31" && kill_daemon &&
		test "$(stored /provider/wan/pqueue)" -gt 0 && new_blocks offline 5
	'

	test_expect_success "$profile: Herald sends the queue and new keys at once, and adopts the rest" '
		run_as on && cat stock-once offline | swarm wait &&
		wait_for grep "took over.* [1-9][0-9]* recently announced" "$NODE.log" &&
		wait_for stat_is ".queues.pending_key_provides == 0" && none_announced old
	'

	test_expect_success "$profile: adopted keys are reprovided, and one-off keys are not" '
		swarm reset && ipfs routing reprovide && cat old offline | swarm wait &&
		none_announced stock-once
	'

	test_expect_success "$profile: it says what the keystore costs, and keeps it" '
		grep "keystore, which takes .*iB.*delete $IPFS_PATH/provider-keystore" "$NODE.log" &&
		new_blocks sent 20 && swarm wait <sent && kill_daemon &&
		test "$(stored /provider/keystore)" -gt 40 && test "$(stored /provider/wan/pqueue)" = 0
	'

	test_expect_success "$profile: stock announces the backlog and the one-off keys that Herald left" '
		strand_as on && new_blocks backlog 60 && new_once herald-once &&
		wait_for stat_is ".queues.pending_key_provides >= 92" && kill_daemon &&
		run_as off && announced herald-once backlog && kill_daemon
	'

	test_expect_success "$profile: old receipts do not hide what stock was asked for since" '
		strand_as off && xargs ipfs provide once <sent &&
		wait_for stat_is ".queues.pending_key_provides >= 21" && kill_daemon &&
		run_as on && swarm wait <sent && kill_daemon
	'

	test_expect_success "$profile: after a crash of Herald, stock announces all of the strategy" '
		strand_as on && new_blocks crashed 20 && kill_daemon KILL &&
		run_as off && announced old offline sent backlog crashed && kill_daemon
	'
done

test_expect_success "both run once the keystore is deleted" '
	rm -r "$IPFS_PATH/provider-keystore" &&
	run_as on && new_blocks late 5 && swarm wait <late && kill_daemon &&
	! grep keystore "$NODE.log" &&
	run_as off && announced old late && kill_daemon
'

test_expect_success "a store of a newer format is refused untouched" '
	set_plugin on && ipfs diag datastore put /herald/provider/version 999 &&
	before=$(stored /herald/provider) &&
	test_expect_code 1 timeout 60 ipfs daemon 2>err && grep "format version 999" err &&
	test "$(ipfs diag datastore get /herald/provider/version)" = 999 &&
	test "$(stored /herald/provider)" = "$before"
'

test_done
