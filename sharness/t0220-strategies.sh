#!/usr/bin/env bash

test_description="Each Provide.Strategy announces its keys and no others"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "store pinned, MFS and loose content while offline" '
	start_swarm -servers 5 && init_node && join_swarm &&
	initial=$(ipfs pin ls --quiet --type=recursive) && ipfs pin rm "$initial" &&
	pin=$(add_blocks 3 pinned) && dag_cids "$pin" >pinned && echo "$pin" >roots &&
	file=$(add_blocks 3 mfs --pin=false) && ipfs files cp "/ipfs/$file" /file &&
	top=$(ipfs files stat --hash /) && dag_cids "$top" >mfs &&
	printf "%s\n" "$pin" "$top" "$file" >entities &&
	put_block loose >loose
'

as_raw() { cat "$@" | xargs ipfs cid format -v 1 --mc raw -b base32 | sort -u; }

# announces_exactly STRATEGY FILE...: from a fresh start, the swarm gets the CIDs in the files.
announces_exactly() {
	edit_config --arg strategy "$1" '.Provide.Strategy = $strategy | .Provide.DHT.ResumeEnabled = false' &&
		as_raw "${@:2}" >expected && swarm reset && launch_daemon &&
		swarm wait <expected &&
		wait_for stat_is ".schedule.keys == $(wc -l <expected) and .queues.pending_key_provides == 0" &&
		kill_daemon && swarm keys | sort >actual && test_cmp expected actual
}

test_expect_success "roots" 'announces_exactly roots roots'
test_expect_success "pinned" 'announces_exactly pinned pinned'
test_expect_success "mfs" 'announces_exactly mfs mfs'
test_expect_success "pinned+mfs+unique" 'announces_exactly pinned+mfs+unique pinned mfs'
test_expect_success "pinned+mfs+entities" 'announces_exactly pinned+mfs+entities entities'
test_expect_success "all" 'ipfs refs local >stored && announces_exactly all stored'

test_expect_success "all includes the filestore" '
	edit_config ".Experimental.FilestoreEnabled = true" &&
	blocks_data 3 filestore >data && referenced=$(ipfs add -Q --nocopy --pin=false data) &&
	ipfs refs local >stored && grep "$referenced" stored && announces_exactly all stored
'

test_expect_success "an unpinned DAG stops being announced, and the others go on" '
	edit_config ".Provide.Strategy = \"pinned\" | .Provide.DHT = {Interval: \"2s\"}" &&
	launch_daemon && wait_for stat_is ".schedule.keys == 4" &&
	dropped=$(add_blocks 5 dropped) && dag_cids "$dropped" >dropped &&
	swarm wait <dropped && ipfs pin rm "$dropped" &&
	wait_for stat_is ".schedule.keys == 4" &&
	swarm reset && swarm wait <pinned && swarm reset && swarm wait <pinned &&
	unannounced <dropped
'

test_expect_success "under pinned, roots and --fast-provide-dag do not wait for a walk" '
	kill_daemon && edit_config "del(.Provide.DHT)" && launch_daemon &&
	wait_for has_peers && swarm wait "$(add_blocks 2 root)" &&
	dag_cids "$(add_blocks 5 whole --fast-provide-dag)" | swarm wait &&
	updated=$(add_blocks 2 updated --pin=false) && unannounced "$updated" &&
	ipfs pin update "$pin" "$updated" && swarm wait "$updated" &&
	imported=$(add_blocks 2 imported --pin=false) && ipfs dag export "$imported" >dag.car &&
	ipfs dag import --fast-provide-wait dag.car && json_is ".Coverage == 1" swarm placement "$imported"
'

test_done
