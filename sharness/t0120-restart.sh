#!/usr/bin/env bash

test_description="A restart resumes, and keys wait for a network"

. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "keys added with no network are queued" '
	start_swarm -servers 30 &&
	init_node && launch_daemon &&
	root=$(add_blocks 200 alone) &&
	dag_cids "$root" >first &&
	wait_for stat_is ".queues.pending_key_provides >= 200" &&
	stat_is ".connectivity.status != \"online\" and .operations.past.keys_provided == 0"
'

test_expect_success "they go out once there is one" '
	swarm bootstrap | xargs ipfs swarm connect &&
	swarm wait -coverage 0.99 <first &&
	wait_for stat_is ".queues.pending_key_provides == 0"
'

test_expect_success "keys added with no daemon go out at the next start" '
	kill_daemon && swarm reset &&
	root=$(add_blocks 200 stopped) &&
	dag_cids "$root" >second &&
	join_swarm && launch_daemon &&
	swarm wait -coverage 0.99 <second &&
	wait_for stat_is ".queues.pending_key_provides == 0"
'

# A region whose slot happens to come up may be announced again.
test_expect_success "keys announced before the restart are not due again" '
	json_is ".Missing >= 0.95 * .Keys" swarm placement <first
'

test_expect_success "a queue survives a restart" '
	kill_daemon && swarm kill $(seq 0 29) && launch_daemon &&
	root=$(add_blocks 200 queued) &&
	dag_cids "$root" >third &&
	kill_daemon && swarm revive $(seq 0 29) && launch_daemon &&
	swarm wait -coverage 0.99 <third
'

test_expect_success "a new peer ID announces everything again" '
	kill_daemon && swarm reset && ipfs key rotate -o old && launch_daemon &&
	ipfs provide wait --timeout=60s && cat first second third | json_is ".Coverage >= 0.99" swarm placement
'

test_expect_success "with ResumeEnabled=false everything goes out afresh" '
	kill_daemon && swarm reset &&
	ipfs config --json Provide.DHT.ResumeEnabled false &&
	launch_daemon &&
	cat first second third | swarm wait -coverage 0.99
'

test_expect_success "and so does a new swarm key" '
	ipfs provide wait --timeout=60s && kill_daemon && stop_swarm &&
	ipfs config --json Provide.DHT.ResumeEnabled true &&
	printf "/key/swarm/psk/1.0.0/\n/base16/\n%064d\n" 7 >"$IPFS_PATH/swarm.key" &&
	start_swarm -servers 5 -swarm-key "$IPFS_PATH/swarm.key" && join_swarm && launch_daemon &&
	cat first second third | swarm wait
'

test_done
