#!/usr/bin/env bash

test_description="A damaged store is set aside and rebuilt from the strategy"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/faults.sh"

STORE=/herald/provider

# spoil KEY: overwrites a value that exists.
spoil() { ipfs diag datastore get "$STORE/$1" >/dev/null && ipfs diag datastore put "$STORE/$1" "not what was stored"; }

base36() {
	local digits=0123456789abcdefghijklmnopqrstuvwxyz n=$1 text=
	for (( ; n > 0; n /= 36)); do text=${digits:n%36:1}$text; done
	echo "$text"
}

# spoil_run NAME: spoils that value of the index's oldest run.
spoil_run() {
	local run
	run=$(ipfs diag datastore get "$STORE/manifest" | grep -ao '"Runs":\[[0-9]*' | grep -o '[0-9]*$') &&
		spoil "run/$(base36 "$run")/$1"
}

set_aside() { ipfs diag datastore count "$STORE/aside"; }

# recovers_from COMMAND...
recovers_from() {
	local before
	before=$(set_aside) && "$@" && swarm reset && launch_daemon &&
		swarm wait <cids && all_delivered cids &&
		stat_is ".schedule.keys == $(ipfs refs local | wc -l)" &&
		json_is '.Problems == null' ipfs provide stat --enc=json &&
		grep "is damaged.*set aside" node.log &&
		kill_daemon && test "$(set_aside)" -gt "$before"
}

test_expect_success "announce some blocks" '
	start_swarm -servers 8 -discard && init_node && join_swarm &&
	offline_blocks 300 stored >cids && launch_daemon && all_delivered cids && kill_daemon
'

test_expect_success "the manifest" 'recovers_from spoil manifest'
test_expect_success "the directory of a run" 'recovers_from spoil_run directory'
test_expect_success "a page of keys" 'recovers_from spoil_run 10000000'

test_expect_success "a chunk of the journal costs the index nothing" '
	ipfs diag datastore put $STORE/journal/0000000000000000 junk &&
	offline_blocks 20 later >later && swarm reset && launch_daemon && all_delivered later &&
	grep "journal.* is damaged and was set aside" node.log &&
	json_is ".Missing > 250" swarm placement <cids
'

test_done
