#!/usr/bin/env bash

test_description="provide wait returns on receipts, or fails with the cause"

. "$(dirname "$0")/lib/test-lib.sh"

# held_now: the servers have all CIDs on standard input, without waiting.
held_now() { json_is '.Coverage == 1' swarm placement; }

# fails_with PATTERN COMMAND...
fails_with() { test_must_fail "${@:2}" >out 2>err && cat err && grep -q -- "$1" err && test_must_be_empty out; }

rpc() { curl -sS -X POST "http://$(cut -d/ -f3 "$IPFS_PATH/api"):$(cut -d/ -f5 "$IPFS_PATH/api")/api/v0/$1"; }

test_expect_success "it needs a daemon" '
	start_swarm -servers 8 && init_node && join_swarm &&
	fails_with "online mode" ipfs provide wait
'

test_expect_success "on timeout it says who has not confirmed, and why" '
	swarm kill $(seq 0 7) && launch_daemon &&
	root=$(add_blocks 100 stranded) && dag_cids "$root" >stranded &&
	fails_with "timed out after 1s: wan has not confirmed 101: no " ipfs provide wait -r --timeout=1s "$root" &&
	fails_with "wan has not confirmed" ipfs provide wait --timeout=1s --enc=json &&
	json_is ".Message | test(\"wan has not confirmed 1: no \")" rpc "provide/wait?timeout=500ms&arg=$root"
'

test_expect_success "a daemon that stops is a failure" '
	background waiter ipfs provide wait --progress &&
	wait_for grep -q "CIDs" waiter.log &&
	kill_daemon &&
	test_must_fail wait "$(pid_of waiter)" && grep "Error: " waiter.log
'

test_expect_success "it waits through an outage, and streams progress" '
	launch_daemon &&
	background waiter ipfs provide wait -r --progress --enc=json "$root" &&
	wait_for grep -q Remaining waiter.log &&
	swarm revive $(seq 0 7) && swarm bootstrap | xargs ipfs swarm connect &&
	wait "$(pid_of waiter)" && held_now <stranded &&
	json_is "(first | .Remaining == 101 and (.Done | not)) and
		last == {Done: true, Total: 101, Remaining: 0, Skipped: 0, Destinations: [\"wan\"]}" jq -s . waiter.log
'

test_expect_success "add && provide wait leaves everything held" '
	root=$(add_blocks 3000 recipe) && dag_cids "$root" >recipe &&
	ipfs provide wait >out 2>err && held_now <recipe &&
	echo "all queued CIDs announced to wan" >expected && test_cmp expected out && test_must_be_empty err
'

test_expect_success "a CID counts once, in any form; an identity CID needs no receipt" '
	ipfs provide wait "$root" "/ipfs/$root" "$(ipfs cid format -v 1 -b base36 "$root")" bafkqaaa | grep "^1 CID announced" &&
	ipfs provide wait -q "$root" >out && test_must_be_empty out &&
	json_is ".Done and .Total == 1" rpc "provide/wait?arg=$root"
'

test_expect_success "bad input is named" '
	absent=$(echo absent | ipfs add -Q --only-hash) &&
	fails_with "$absent is not provided by this node: its block is not stored" ipfs provide wait "$root" "$absent" &&
	fails_with "invalid CID \"junk\"" ipfs provide wait junk &&
	fails_with "needs a CID" ipfs provide wait -r
'

test_expect_success "so is a block that a DAG lacks" '
	root=$(add_blocks 3 holed --pin=false) && leaf=$(ipfs refs "$root" | tail -n 1) && ipfs block rm "$leaf" &&
	fails_with "block $leaf is not stored" ipfs provide wait -r "$root"
'

restart_with() { kill_daemon && edit_config "$1" && launch_daemon; }

test_expect_success "under pinned, -r covers all blocks of a new pin" '
	restart_with ".Provide.Strategy = \"pinned\"" && ipfs provide wait &&
	root=$(add_blocks 50 pinned) && leaf=$(ipfs refs "$root" | tail -n 1) &&
	json_is ".Destinations[0].State | test(\"queued|provided\")" ipfs provide status --enc=json "$leaf" &&
	ipfs provide wait "$leaf" && echo "$leaf" | held_now &&
	ipfs provide wait -r "$root" | grep "^51 CIDs announced to wan$" && dag_cids "$root" | held_now &&
	fails_with "Provide.Strategy does not cover it" ipfs provide wait "$(add_blocks 2 loose --pin=false)"
'

test_expect_success "and so does add && provide wait, for pins and for MFS" '
	restart_with ".Provide.Strategy = \"pinned+mfs\"" && ipfs provide wait &&
	pinned=$(add_blocks 50 job) && slow=$(add_blocks 50 slow --fast-provide-root=false) &&
	filed=$(add_blocks 50 filed --pin=false) && ipfs files cp "/ipfs/$filed" /filed &&
	loose=$(add_blocks 50 stray --pin=false) &&
	ipfs provide wait &&
	dag_cids "$pinned" | held_now && dag_cids "$slow" | held_now && dag_cids "$filed" | held_now &&
	ipfs refs "$loose" >leaves && json_is ".Missing == 50" swarm placement <leaves
'

test_expect_success "under roots, -r skips the rest and announces none of it" '
	restart_with ".Provide.Strategy = \"roots\"" &&
	root=$(add_blocks 50 roots) &&
	ipfs provide wait -r "$root" | grep "^1 CID announced to wan; skipped 50 " &&
	echo "$root" | held_now && ipfs refs "$root" >leaves && json_is ".Missing == 50" swarm placement <leaves
'

test_expect_success "but it waits for those that were provided once" '
	ipfs provide once -r "$root" && ipfs provide wait -r "$root" | grep "^51 CIDs" && held_now <leaves
'

test_expect_success "under roots+mfs, -r covers the blocks of a pin that MFS holds" '
	restart_with ".Provide.Strategy = \"roots+mfs\"" && ipfs provide wait &&
	root=$(add_blocks 50 both) && ipfs files cp "/ipfs/$root" /both &&
	ipfs provide wait -r "$root" | grep "^51 CIDs announced to wan$" && dag_cids "$root" | held_now
'

test_expect_success "a multihash too long to announce is named, and holds up nothing else" '
	long=$(echo long | ipfs block put --pin --mhtype blake3 --mhlen 100) &&
	ipfs provide wait && ipfs dag export "$long" >long.car && ipfs dag import long.car &&
	fails_with "102 bytes cannot be announced" ipfs provide wait "$long" &&
	ipfs provide status "$long" | grep "102 bytes cannot be announced"
'

test_expect_success "other providers refuse it, and the options added to provide stat" '
	restart_with ".Provide.DHT.SweepEnabled = false" &&
	fails_with "SweepEnabled" ipfs provide wait &&
	fails_with "SweepEnabled" ipfs provide status "$root" &&
	fails_with "SweepEnabled" ipfs provide stat --map &&
	fails_with "SweepEnabled" ipfs stats provide --router wan &&
	restart_with ".Provide.Enabled = false" &&
	fails_with "Provide.Enabled is false" ipfs provide wait
'

test_done
