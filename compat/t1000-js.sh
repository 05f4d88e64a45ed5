#!/usr/bin/env bash

test_description="js-libp2p servers hold our records, and a JS client finds them"

. "$(dirname "$0")/../sharness/lib/test-lib.sh"
. "$PROJECT_DIR/compat/lib.sh"

# These servers refuse any key that is not a sha2-256 hash.
put_blake3() { echo "$1" | ipfs add --quieter --hash=blake3; }

js_resolves() { json_is ". == \"/ipfs/$2\"" ask_js "ipns?name=$1"; }

test_expect_success "every key reaches its 20 closest servers" '
	start_js && start_client plain js.peers && connect_to js.peers &&
	root=$(add_blocks 300 plain) && dag_cids "$root" >cids &&
	ipfs provide wait --timeout=3m -r "$root" && wait_for js_hold cids
'

test_expect_success "a JS client finds the node, with its address" '
	address=$(ipfs id -f "<addrs>" | head -n 1) &&
	for cid in "$root" $(tail -n 1 cids); do
		json_is "any(.id == \"$(peer_id)\" and any(.addrs[]; startswith(\"${address%/p2p/*}\")))" ask_js "findprovs?cid=$cid" || return
	done
'

test_expect_success "status --verify agrees with the datastores" '
	json_is ".Destinations[0].Verified | .Holders == 20 and .Asked == 20" ipfs provide status --verify --enc=json "$root"
'

test_expect_success "a JS client resolves a published name" '
	name=$(ipfs key gen --ipns-base=b58mh site) && ipfs name publish --key=site "$root" && js_resolves "$name" "$root"
'

test_expect_success "another node resolves the name and fetches the content through JS servers" '
	init_node reader && edit_config --slurpfile from plain/config ".Bootstrap = \$from[0].Bootstrap" && launch_daemon &&
	wait_for ipfs cat --timeout=2m "/ipns/$name" >fetched && blocks_data 300 plain >expected && test_cmp expected fetched
'

test_expect_success "a JS client resolves the name again once it is republished to emptied servers" '
	{ on reader kill_daemon; use_node plain; } &&
	kill_daemon && ask_js reset && launch_daemon && wait_for js_resolves "$name" "$root"
'

test_expect_success "wait fails for a key that every server refuses, and names it and the cause" '
	refused=$(put_blake3 refused) &&
	test_must_fail ipfs provide wait --timeout=2m "$refused" 2>err && cat err &&
	grep -F "$refused" err && grep -i refus err
'

test_expect_success "so does routing provide, and status does not call the key provided" '
	test_must_fail ipfs routing provide --timeout=2m "$refused" 2>err && cat err &&
	grep -F "$refused" err && grep -i refus err &&
	json_is ".Destinations[0].State != \"provided\"" ipfs provide status --enc=json "$refused"
'

for agent in myapp/1.0 libp2p/1.9.4; do
	test_expect_success "servers that call themselves $agent get every key but those they refuse" '
		start_js --agent "$agent" && start_client "${agent%/*}" js.peers && connect_to js.peers &&
		for number in 1 2 3 4 5; do put_blake3 "$agent $number" || return; done &&
		root=$(add_blocks 300 "$agent") && dag_cids "$root" >cids &&
		wait_for js_hold cids && ipfs provide wait --timeout=3m -r "$root" &&
		stat_is ".connectivity.status == \"online\""
	'
done

test_expect_success "Go servers stand in for the JS servers that refuse a key" '
	start_swarm -servers 20 && swarm servers | cut -f 3 -d " " >go.peers &&
	start_client mixed js.peers go.peers && connect_to js.peers go.peers &&
	refused=$(put_blake3 mixed) && ipfs provide wait --timeout=3m "$refused" && swarm wait -coverage 1 "$refused"
'

test_done
