#!/usr/bin/env bash

test_description="The test swarm scores a provider that is known to be right: Kubo's legacy one"

. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "start a swarm and a stock node with the legacy provider" '
	start_swarm -servers 30 &&
	init_node && join_swarm && set_plugin off &&
	edit_config ".Provide.DHT.SweepEnabled = false" &&
	launch_daemon
'

test_expect_success "a key that nobody announced is missing" '
	cid=$(echo absent | ipfs add -Q --only-hash) &&
	test_must_fail swarm wait -timeout 100ms "$cid" 2>err &&
	grep "1 missing" err
'

test_expect_success "announced keys are on their 20 closest servers" '
	wait_for json_is ".Peers | length >= 20" ipfs swarm peers --enc=json &&
	root=$(add_blocks 10 legacy) &&
	ipfs routing provide --recursive "$root" &&
	dag_cids "$root" >cids &&
	swarm wait -provider "$(peer_id)" <cids &&
	json_is ".Keys == 11 and .Precision == 1 and .MinHolders == 20" swarm placement <cids &&
	json_is ".[0].ID == \"$(peer_id)\"" swarm findprovs "$root"
'

test_expect_success "a killed holder no longer counts, until it is revived" '
	holder=$(swarm closest "$root" | head -n 1) &&
	swarm kill -silent "$holder" &&
	json_is ".MinHolders == 19 and .Coverage == 0.95" swarm placement "$root" &&
	swarm revive "$holder" &&
	json_is ".Coverage == 1" swarm placement "$root"
'

test_expect_success "reset forgets the records, and stop ends the swarm" '
	kill_daemon &&
	swarm reset &&
	json_is ".Records == 0 and .Placement.Keys == 0" swarm report &&
	swarm stop &&
	wait_for has_exited swarm
'

test_done
