#!/usr/bin/env bash

test_description="Added blocks reach their 20 closest servers, on the WAN and LAN DHTs"

. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "WAN: start a node among 100 servers" '
	start_swarm wan -servers 100 &&
	init_node && join_swarm && launch_daemon
'

test_expect_success "WAN: records are in the right places" '
	root=$(add_blocks 2000 wan) &&
	dag_cids "$root" >cids &&
	swarm wait -provider "$(peer_id)" -coverage 0.99 <cids &&
	wait_for stat_is ".queues.pending_key_provides == 0" &&
	json_is ".Precision >= 0.99 and .MinHolders >= 20" swarm placement <cids
'

test_expect_success "WAN: none was rejected, and few were sent twice" '
	json_is ".Rejected == 0 and .Records < 1.1 * .Pairs" swarm report
'

test_expect_success "WAN: an unmodified client finds the node and its address" '
	address=$(ipfs swarm addrs local) &&
	json_is ". == [{ID: \"$(peer_id)\", Addrs: [\"$address\"]}]" swarm findprovs "$(tail -n 1 cids)" &&
	kill_daemon && stop_swarm
'

# From here on the WAN DHT ignores loopback, as it does for users.
unset TEST_DHT_STUB

test_expect_success "LAN: start a node among 40 servers" '
	start_swarm lan -servers 40 -protocol lan &&
	init_node lan-node && join_swarm && launch_daemon
'

test_expect_success "LAN: records are in the right places" '
	root=$(add_blocks 500 lan) &&
	dag_cids "$root" >cids &&
	swarm wait -provider "$(peer_id)" -coverage 0.99 <cids &&
	wait_for stat_is ".queues.pending_key_provides == 0" --lan &&
	json_is ".Precision >= 0.99" swarm placement <cids
'

test_expect_success "LAN: stat does not credit the WAN DHT with them" '
	stat_is ".operations.past.keys_provided >= 500" --lan &&
	stat_is ".operations.past.keys_provided == 0" --router=wan
'

test_done
