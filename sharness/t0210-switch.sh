#!/usr/bin/env bash

test_description="SweepEnabled switches between Herald and the legacy provider, and loses no key"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

set_sweep() { edit_config ".Provide.DHT.SweepEnabled = $1"; }

# queue_for_legacy CID...: writes base32 CIDs into the legacy provider's stored queue.
queue_for_legacy() {
	local cid name
	for cid in "$@"; do
		name=$(ipfs cid format -b base64url "$cid") &&
			ipfs diag datastore put "/provider/dsq-provide/0000000000000000/${name#u}" "" || return
	done
}

# Keys are unpinned and the strategy is roots, so only a queue can announce them.
# A peer that serves no DHT lets provide once accept them.
test_expect_success "Herald queues one-off keys while it has no DHT server" '
	start_swarm -servers 5 &&
	init_node bystander && launch_daemon --routing=none &&
	bystander=$(ipfs id -f "<addrs>" | head -n 1) &&
	init_node && edit_config ".Provide.Strategy = \"roots\"" &&
	start_stranded && ipfs swarm connect "$bystander" &&
	root=$(add_blocks 40 queued --pin=false) && dag_cids "$root" >queued &&
	ipfs provide once -r "$root" && kill_daemon KILL
'

test_expect_success "the legacy provider runs, with its usual stats" '
	set_sweep false && start_stranded &&
	ipfs provide stat | grep TotalReprovides &&
	ipfs stats provide | grep TotalReprovides &&
	json_is ".Sweep == null and .Legacy != null" ipfs provide stat --enc=json
'

test_expect_success "it announces what Herald had queued, also after a crash" '
	kill_daemon KILL && join_swarm && launch_daemon &&
	swarm wait <queued
'

test_expect_success "it announces new pins, and reprovides on request" '
	pinned=$(add_blocks 2 pinned --fast-provide-root=false) &&
	ipfs provide once "$pinned" && swarm wait "$pinned" &&
	swarm reset && ipfs routing reprovide && swarm wait "$pinned"
'

test_expect_success "Herald takes over the legacy queue" '
	one=$(put_block one) && two=$(put_block two) && kill_daemon &&
	queue_for_legacy "$one" "$two" &&
	set_sweep true && launch_daemon &&
	stat_is ". != null" && swarm wait "$one" "$two" && kill_daemon &&
	test "$(ipfs diag datastore count /provider/dsq-provide)" = 0
'

test_expect_success "one-off keys that the legacy provider dropped go out after a restart, under either" '
	for sweep in true false; do
		set_sweep false && start_stranded && ipfs swarm connect "$bystander" &&
			root=$(add_blocks 40 "dropped $sweep" --pin=false) && dag_cids "$root" >dropped &&
			ipfs provide once -r "$root" && kill_daemon &&
			set_sweep $sweep && join_swarm && launch_daemon && swarm wait <dropped && kill_daemon || return
	done && set_sweep true
'

test_expect_success "under the legacy provider, provide clear drops what Herald had queued" '
	start_stranded && ipfs swarm connect "$bystander" &&
	ipfs provide once "$one" "$two" && kill_daemon &&
	set_sweep false && launch_daemon &&
	ipfs provide clear | grep "removed 2 items" && kill_daemon &&
	test "$(ipfs diag datastore count /herald/legacy-backlog)" = 0 && join_swarm
'

test_expect_success "Provide.Enabled=false runs neither" '
	edit_config ".Provide.Enabled = false" && launch_daemon && wait_for has_peers &&
	test_must_fail ipfs provide stat &&
	test_must_fail ipfs provide once "$one" 2>err && grep "Provide.Enabled is false" err &&
	unannounced "$(add_blocks 1 off --fast-provide-wait)"
'

test_done
