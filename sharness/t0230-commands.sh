#!/usr/bin/env bash

test_description="provide once, clear and stat; routing provide and reprovide; fast-provide"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "with no peers, commands that promise an announcement fail" '
	start_swarm -servers 5 && init_node && start_stranded &&
	root=$(add_blocks 20 cleared) && dag_cids "$root" >cleared &&
	test_must_fail ipfs provide once "$root" 2>err && grep "no connected peers" err &&
	test_must_fail ipfs routing provide "$root" 2>err && grep "no connected peers" err &&
	echo lonely | test_must_fail ipfs add --fast-provide-wait 2>err &&
	grep "fast-provide: failed to find any peer in table" err &&
	test_must_fail ipfs pin add --fast-provide-wait "$root" 2>err && grep "fast-provide: " err
'

test_expect_success "provide clear empties the queue and keeps the schedule" '
	wait_for stat_is ".queues.pending_key_provides >= 21" &&
	ipfs provide clear | grep -E "removed 2[0-9] items" &&
	wait_for stat_is ".queues.pending_key_provides == 0 and .schedule.keys >= 21"
'

test_expect_success "what is added later goes out once there are peers" '
	waiting=$(put_block waiting) && connect_swarm && swarm wait "$waiting"
'

test_expect_success "routing reprovide announces everything now" '
	ipfs routing reprovide && swarm wait <cleared
'

# held_now CID: every server has the record, without waiting.
held_now() { json_is ".Coverage == 1" swarm placement "$1"; }

test_expect_success "--fast-provide-wait and routing provide return with receipts" '
	held_now "$(add_blocks 5 fast --fast-provide-wait)" &&
	cid=$(put_block pin) && swarm wait "$cid" &&
	swarm reset && ipfs pin add --fast-provide-wait "$cid" && held_now "$cid" &&
	swarm reset && ipfs routing provide "$cid" && held_now "$cid"
'

test_expect_success "provide once announces again" '
	swarm reset && ipfs provide once -r "$root" | grep "queued 21 CID" && swarm wait <cleared
'

test_expect_success "every way to ask for stats works" '
	wait_for stat_is ".connectivity.status == \"online\" and .network.avg_holders >= 5" &&
	stat_is ".connectivity.status != \"online\"" --lan &&
	ipfs provide stat --all --compact | grep "Schedule:.*Connectivity:" &&
	ipfs stats provide --network | grep "Avg record holders" &&
	ipfs stats reprovide --workers | grep -E "Max connections/worker: +20" &&
	test_must_fail ipfs provide stat --compact &&
	ipfs stats dht wan >/dev/null
'

test_expect_success "SIGTERM ends the daemon in the middle of a backlog" '
	add_blocks 20000 backlog && kill_daemon && grep "Received interrupt signal" node.log &&
	! grep -e panic -e "failure on stop" node.log
'

test_done
