#!/usr/bin/env bash

test_description="Restarts, ResumeEnabled=false and Interval=0"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "a restart does not announce everything again" '
	start_swarm -servers 5 && init_node && join_swarm && launch_daemon &&
	dag_cids "$(add_blocks 50 kept)" >kept && swarm wait <kept &&
	wait_for stat_is ".queues.pending_key_provides == 0" &&
	kill_daemon && swarm reset && launch_daemon &&
	swarm wait "$(put_block later)" && wait_for stat_is ".queues.pending_key_provides == 0" &&
	json_is ".Coverage < 0.2" swarm placement <kept
'

test_expect_success "with ResumeEnabled=false it does" '
	kill_daemon && edit_config ".Provide.DHT.ResumeEnabled = false" &&
	swarm reset && launch_daemon && swarm wait <kept
'

test_expect_success "with Interval=0 new keys go out and old ones do not" '
	kill_daemon && edit_config ".Provide.Enabled = true | .Provide.DHT = {Interval: \"0\"}" &&
	swarm reset && launch_daemon &&
	dag_cids "$(add_blocks 10 new)" | swarm wait &&
	wait_for stat_is ".queues.pending_key_provides == 0" && unannounced <kept
'

test_expect_success "provide once still works, and routing reprovide says why not" '
	old=$(head -n 1 kept) && ipfs provide once "$old" && swarm wait "$old" &&
	test_must_fail ipfs routing reprovide 2>err && grep "Provide.DHT.Interval" err
'

test_expect_success "kill -9 right after provide once loses nothing" '
	kill_daemon && root=$(add_blocks 3000 once) && dag_cids "$root" >once &&
	launch_daemon && wait_for has_peers &&
	ipfs provide once -r "$root" && kill_daemon KILL &&
	launch_daemon && swarm wait <once
'

test_expect_success "without peers, --fast-provide-root=false leaves nothing to wait for" '
	kill_daemon && edit_config ".Bootstrap = [] | .Provide.Strategy = \"pinned\"" && launch_daemon &&
	root=$(add_blocks 5 unhurried --fast-provide-root=false --fast-provide-wait) &&
	json_is "any(.. | .State?; . == \"queued\")" ipfs provide status --enc=json "$root"
'

test_done
