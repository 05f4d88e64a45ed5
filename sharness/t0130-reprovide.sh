#!/usr/bin/env bash

test_description="Keys are announced again, each interval and on request"

. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "announce some blocks" '
	start_swarm -servers 30 &&
	init_node && join_swarm && launch_daemon &&
	root=$(add_blocks 300 again) &&
	dag_cids "$root" >cids &&
	swarm wait -coverage 0.99 <cids &&
	wait_for stat_is ".queues.pending_key_provides == 0"
'

test_expect_success "routing reprovide starts a full pass" '
	swarm reset &&
	ipfs routing reprovide &&
	swarm wait -coverage 0.99 <cids
'

test_expect_success "with a short interval they go out again and again" '
	kill_daemon &&
	ipfs config Provide.DHT.Interval 3s &&
	swarm reset && launch_daemon &&
	swarm wait -coverage 0.99 <cids &&
	swarm reset &&
	swarm wait -coverage 0.99 <cids
'

test_expect_success "they reach servers that join later" '
	swarm add 20 &&
	swarm wait -coverage 0.99 <cids
'

test_done
