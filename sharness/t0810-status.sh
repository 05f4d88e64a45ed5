#!/usr/bin/env bash

test_description="provide status, and the map, destinations and warnings of provide stat"

. "$(dirname "$0")/lib/test-lib.sh"

# wan_is FILTER ARGUMENT...: json_is for the WAN DHT's part of provide status.
wan_is() { json_is ".Destinations[] | select(.Name == \"wan\") | $1" ipfs provide status --enc=json "${@:2}"; }

test_expect_success "with no peers, a CID is queued and both commands say why" '
	start_swarm -servers 8 && init_node node flatfs && join_swarm && swarm kill $(seq 0 7) && launch_daemon &&
	root=$(add_blocks 600 status) &&
	wan_is ".State == \"queued\" and .Mandatory and .Last == null and .Problem != null" "$root" &&
	ipfs provide stat | grep "^Warning: wan is not taking announcements: no " &&
	json_is "[.Problems[] | [.Kind, .Destination]] == [[\"destination\", \"wan\"]]" ipfs provide stat --enc=json &&
	ipfs provide stat --map | grep "^00-3f .*++"
'

test_expect_success "once announced, its holders are those of the servers" '
	swarm revive $(seq 0 7) && swarm bootstrap -count 8 | xargs ipfs swarm connect && ipfs provide wait &&
	json_is "length == 8" swarm receipts "$root" &&
	wan_is ".State == \"provided\" and .Holders == 8 and .Last < .Next and .Verified == null" "$root" &&
	ipfs provide status "$root" | grep -E "^  wan +provided +[0-9ms]+ ago +in [0-9hms]+ +8$"
'

test_expect_success "CIDs can come on standard input" '
	dag_cids "$root" >cids && ipfs provide status --enc=json <cids | jq -r .Cid >actual && test_cmp cids actual
'

test_expect_success "--verify asks the servers" '
	absent=$(echo absent | ipfs add -Q --only-hash) &&
	wan_is ".Verified == {Holders: 8, Asked: 8}" --verify "$root" &&
	wan_is ".State == \"not-covered\" and .Verified == {Holders: 0, Asked: 8}" --verify "$absent" &&
	ipfs provide status "$absent" | grep "not stored on this node" &&
	swarm kill 0 1 &&
	ipfs provide status --verify "$root" | grep -E "^  wan +provided .* 8 +6 of 6$"
'

test_expect_success "when all is well, provide stat adds nothing" '
	json_is "keys == [\"FullRT\", \"Legacy\", \"Sweep\"]" ipfs provide stat --enc=json &&
	ipfs provide stat >out && ! grep Warning out
'

test_expect_success "--router chooses the destination" '
	stat_is ".operations.past.keys_provided > 600" --router wan &&
	json_is ".Router == \"lan\" and .Sweep.operations.past.keys_provided == 0 and .Problems[0].Destination == \"lan\"" \
		ipfs stats provide --router lan --enc=json &&
	test_must_fail ipfs provide stat --router nowhere 2>err && grep "announces to: wan, lan" err &&
	test_must_fail ipfs provide stat --router wan --lan
'

test_expect_success "--map accounts for every key" '
	json_is ".Map.Regions | length == 256 and (map(.Keys) | add) == $(ipfs refs local | wc -l)" ipfs provide stat --map --enc=json &&
	ipfs provide stat --map >map && grep "^Keyspace of wan" map && grep -e "\^ sweep" -e "sweep \^" map &&
	ipfs provide stat --map --queues >both && grep "^Provide queue" both && grep "^c0-ff" both
'

test_expect_success "a broken pin is reported" '
	kill_daemon && ipfs config Provide.Strategy pinned &&
	rm "$(grep -rl "status  *599$" --include="*.data" "$IPFS_PATH/blocks")" && launch_daemon &&
	ipfs provide wait 2>err && grep "^Warning: the last walk" err &&
	ipfs provide stat | tr -s " \n" "  " | grep "Warning: .*pin $root.* lacks block"
'

test_done
