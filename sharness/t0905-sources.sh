#!/usr/bin/env bash

test_description="Trouble with one pin, file or key stays with it, and is named"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/content.sh"
. "$(dirname "$0")/lib/test-lib.sh"

stat_says() { ipfs provide stat | tr -s " \n" "  " | grep -qF -- "$1"; }
stat_is_quiet() { json_is ".Problems == null" ipfs provide stat --enc=json; }

test_expect_success "after a change of strategy, what was queued under the old one stays in" '
	start_router router && behave router status=503 &&
	init_node node flatfs && announce_to router && fix_address && edit_config ".Experimental.FilestoreEnabled = true" && launch_daemon &&
	add_blocks 100 loose --pin=false && broken=$(add_blocks 5 broken) && dropped=$(add_blocks 40 dropped) &&
	kill_daemon && behave router && edit_config ".Provide.Strategy = \"pinned+mfs\"" && launch_daemon && ipfs provide wait &&
	ipfs pin ls --quiet | as_keys >expected && keys_at router >actual && test_cmp expected actual
'

test_expect_success "a pin that lacks a block is named, and others are removed all the same" '
	leaf=$(ipfs refs "$broken" | tail -n 1) &&
	rm "$(grep -rl "broken  *4$" --include="*.data" "$IPFS_PATH/blocks")" &&
	ipfs pin rm "$dropped" && ipfs repo gc --silent &&
	wait_for keeps 6 && wait_for stat_says "lacks block $leaf" && stat_says "pin $broken" &&
	stat_says "add the content again" && ! stat_says "pin verify" &&
	ipfs provide wait 2>err && grep "^Warning: .*$broken" err
'

test_expect_success "the mend works" '
	reset_router router && add_blocks 5 broken && wait_for stat_is_quiet &&
	ipfs provide wait && echo "$leaf" | as_keys >mended && got_all router mended && keeps 7
'

test_expect_success "a block that was collected is not provided" '
	fails_with "$dropped is not provided by this node: its block is not stored" ipfs provide wait "$dropped" &&
	root=$(add_blocks 2 brief) && ipfs provide wait -r "$root" && ipfs pin rm "$root" && ipfs repo gc --silent &&
	fails_with "its block is not stored" ipfs provide wait "$root" &&
	state_is not-covered "$root" && ipfs provide status "$root" | grep "its block is not stored"
'

test_expect_success "nor is one whose file has changed or gone" '
	blocks_data 3 nocopy >data && root=$(ipfs add -Q --nocopy --chunker=size-32 data) && leaf=$(ipfs refs "$root" | tail -n 1) &&
	ipfs provide wait -r "$root" &&
	blocks_data 3 changed >data && fails_with "/data, which was added with --nocopy, has changed" ipfs provide wait -r "$root" &&
	rm data && fails_with "/data, which was added with --nocopy, is gone" ipfs provide wait -r "$root" &&
	ipfs provide status "$leaf" | grep "is gone" && fails_with "is gone" ipfs provide once "$leaf" &&
	ipfs routing reprovide && wait_for stat_says "is gone" &&
	blocks_data 3 nocopy >data && ipfs provide wait -r "$root" && ipfs routing reprovide && wait_for stat_is_quiet
'

mfs_is_locked() { ! timeout 1 ipfs files stat /; }

test_expect_success "a command that holds MFS locked stalls no pin, and is reported" '
	mkdir folder && echo absent >folder/absent && folder=$(ipfs add -rQ --pin=false folder) &&
	ipfs block rm "$(ipfs refs "$folder")" && ipfs files cp "/ipfs/$folder" /folder && ipfs provide wait &&
	background lister ipfs files ls -l /folder && wait_for mfs_is_locked &&
	dag_cids "$(add_blocks 20 meanwhile)" | as_keys >pinned && wait_for got_all router pinned &&
	reset_router router && ipfs routing reprovide && wait_for stat_says "it is locked by a command" &&
	echo "$folder" | as_keys >filed && wait_for got_all router filed && wait_for got_all router pinned &&
	ipfs add -Q --pin=false folder/absent && wait_for has_exited lister && ipfs routing reprovide && wait_for stat_is_quiet
'

test_expect_success "a key that the router refuses is named by each command, and the others arrive" '
	root=$(add_blocks 200 refused --pin=false) && leaf=$(ipfs refs -r "$root" | head -n 1) &&
	behave router "status=451&refuse=$leaf" && ipfs pin add "$root" &&
	dag_cids "$root" | grep -v "$leaf" | as_keys >others && wait_for got_all router others &&
	wait_for state_is refused "$leaf" && ipfs provide status "$leaf" | grep 451 &&
	fails_with "router did not take $leaf" ipfs provide wait "$leaf" && grep 451 err &&
	fails_with "router did not take $leaf" ipfs provide wait -r "$root" &&
	fails_with "$leaf" ipfs routing provide "$leaf" && grep 451 err &&
	ipfs provide wait "$root"
'

test_expect_success "with no walks, what is new in MFS still goes out, and no more" '
	behave router && restart_with ".Provide.Enabled = true | .Provide.DHT.Interval = \"0\"" && ipfs provide wait &&
	reset_router router && root=$(add_blocks 5 once --pin=false) && ipfs files cp "/ipfs/$root" /once && ipfs provide wait &&
	{ dag_cids "$root" && ipfs files stat --hash /; } | as_keys >expected && keys_at router >actual && test_cmp expected actual
'

test_done
