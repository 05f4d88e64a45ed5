#!/usr/bin/env bash

test_description="Dead servers are replaced by the next closest"

. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "start a node among 80 servers, 45% of them dead" '
	start_swarm -servers 80 &&
	swarm kill $(seq 44 61) &&
	swarm kill -silent $(seq 62 79) &&
	init_node && join_swarm && launch_daemon
'

test_expect_success "each key gets 20 live holders" '
	root=$(add_blocks 1000 first) &&
	dag_cids "$root" >cids &&
	swarm wait -coverage 0.98 <cids &&
	wait_for json_is ".MinHolders >= 20" swarm placement <cids
'

test_expect_success "so it does when servers die that the node has used" '
	swarm kill $(seq 36 43) &&
	root=$(add_blocks 1000 second) &&
	dag_cids "$root" >cids &&
	swarm wait -coverage 0.98 <cids &&
	wait_for json_is ".MinHolders >= 20" swarm placement <cids
'

test_done
