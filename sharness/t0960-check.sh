#!/usr/bin/env bash

test_description="provide check follows a stranger through a DHT, and names what stops it"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/check.sh"
. "$(dirname "$0")/lib/test-lib.sh"

announced() { cid=$(echo "$1" | ipfs add -Q) && ipfs provide wait --timeout=1m "$cid"; }

# block_file TEXT: prints the file in which flatfs keeps the block that has the text.
block_file() { grep -rl --include="*.data" -- "$1" "$IPFS_PATH/blocks"; }

test_expect_success "it needs a daemon" '
	start_swarm -servers 8 && find_dead_port && init_node node flatfs && join_swarm &&
	edit_config ".Datastore.Spec.mounts[0].sync = false | .Provide.Strategy = \"pinned\" | .Import.FastProvideDAG = true" &&
	cp node/config base && absent=$(echo absent | ipfs add -Q --only-hash) && fails_with "online mode" ipfs provide check "$absent"
'

test_expect_success "a healthy node passes every step, each with its time, in 80 columns" '
	launch_daemon && mkdir -p site/sub && blocks_data 40 site >site/sub/page &&
	root=$(ipfs add -r -Q --raw-leaves --chunker=size-32 site) && ipfs provide wait --timeout=1m -r "$root" &&
	ipfs provide check "$root" >out && cat out && fits out &&
	test "$(sed -nE "s/^ok +([a-z]+) +[0-9.]+ m?s .*/\1/p" out | xargs)" = "stored covered listed addrs dial fetch" &&
	grep "^AutoNAT: unknown" out && grep "cannot show" out && grep "^A stranger on this machine would get it" out
'

test_expect_success "the block really went to another peer" '
	sent=$(ipfs bitswap stat --enc=json | jq .BlocksSent) && retrievable "$root" &&
	wait_for json_is ".BlocksSent == $sent + 1" ipfs bitswap stat --enc=json
'

test_expect_success "it takes paths, standard input and identity CIDs, and refuses other text" '
	retrievable "/ipfs/$root/sub/page" && echo "$root" | retrievable && retrievable bafkqaaa &&
	printf "\357\273\277%s recursive\r\n" "$root" | retrievable && retrievable "http://127.0.0.1/ipfs/$root/sub?filename=x" &&
	diagnosed bad-path "" "$root/nothing" && fails_with "cut short" ipfs provide check "${root%???}" &&
	fails_with "not a CID" ipfs provide check hello && fails_with "followed by a name" ipfs provide check /ipns/
'

test_expect_success "-r samples the DAG" '
	retrievable -r "$root" && steps_are "" &&
	report_is "[.Steps[].Detail] | any(test(\"blocks: 43\")) and any(test(\"lists 8 of 8\")) and any(test(\"over 8 of 8\"))"
'

test_expect_success "a block that is not stored, or that the strategy leaves out" '
	diagnosed not-stored "" "$absent" && steps_are stored:fail &&
	diagnosed not-covered Provide.Strategy "$(echo loose | ipfs add -Q --pin=false)" && steps_are "covered:warn listed:fail"
'

test_expect_success "a name is checked first" '
	name=$(ipfs name publish -Q "$root") && retrievable "ipns://$name" && retrievable "/ipns/$name/sub" &&
	report_is ".Cid == \"$root\" and .Steps[0].Step == \"name\"" &&
	diagnosed name-not-found "" "/ipns/$(ipfs key gen unpublished)" &&
	loop=$(ipfs key gen loop) && ipfs name publish --key=loop --resolve=false "/ipns/$loop" && diagnosed name-loop "" "/ipns/$loop"
'

publish_offline() { ipfs --offline name publish --allow-offline "$@"; }

test_expect_success "a name that was changed or first published offline, or that has expired" '
	publish_offline "$root/sub" && diagnosed stale-name "" "/ipns/$name" &&
	unsent=$(ipfs key gen unsent) && publish_offline --key=unsent "$root" && diagnosed name-not-found "" "/ipns/$unsent" &&
	expired=$(ipfs key gen expired) && publish_offline --key=expired --lifetime=2s --ttl=1s "$root" &&
	wait_for diagnosed name-expired "" "/ipns/$expired"
'

test_expect_success "a block that is lost from a DAG, and one that is corrupt" '
	rm "$(block_file "site  *7$")" && echo rotten >"$(block_file loose)" && restart_with . &&
	diagnosed not-stored "" -r "$root" && diagnosed corrupt "" "$(echo loose | ipfs add -Q --only-hash)"
'

test_expect_success "the mend for a corrupt block works" '
	test_might_fail ipfs repo verify --drop && restart_with . &&
	loose=$(echo loose | ipfs add -Q) && test "$(ipfs cat "$loose")" = loose
'

test_expect_success "Bitswap.ServerEnabled" '
	restart_with ".Bitswap.ServerEnabled = false" && announced server && diagnosed bitswap-off Bitswap.ServerEnabled "$cid" && steps_are fetch:fail
'

test_expect_success "Bitswap.Libp2pEnabled" '
	mkdir node/denylists && echo "/ipfs/$cid" >node/denylists/test.deny && denied=$cid &&
	restart_with ".Bitswap.Libp2pEnabled = false | .Experimental.FilestoreEnabled = true" &&
	announced libp2p && diagnosed bitswap-off Bitswap.Libp2pEnabled "$cid"
'

test_expect_success "a denylist, and a file added with --nocopy that is gone" '
	diagnosed denied "" "$denied" && grep test.deny err &&
	echo elsewhere >moved.txt && cid=$(ipfs add -Q --nocopy moved.txt) && rm moved.txt && diagnosed not-stored "" "$cid" && grep moved.txt err
'

test_expect_success "a resource limit that keeps Bitswap from answering" '
	echo "{\"Protocol\": {\"/ipfs/bitswap/1.2.0\": {\"StreamsInbound\": \"blockAll\"}}}" >node/libp2p-resource-limit-overrides.json &&
	restart_with . && announced limited && diagnosed not-served "" "$cid" && grep "swarm resources" err
'

test_expect_success "a block that the disk cannot read" '
	file=$(block_file limited) && rm "$file" && mkdir "$file" && diagnosed unreadable "" "$cid"
'

# Servers remember a peer's addresses, so each of these nodes has a new identity.
new_node() { kill_daemon && init_node "$1" && join_swarm && edit_config "$2" && launch_daemon; }

test_expect_success "Addresses.Announce with a dead port" '
	dead=/ip4/127.0.0.1/tcp/$DEAD_PORT && new_node dead ".Addresses.Announce = [\"$dead\"]" && announced dead &&
	diagnosed dead-address Addresses.Announce "$cid" &&
	report_is ".Steps[-1] | .Subject == \"$dead\" and .Outcome == \"fail\" and .Detail == \"connection refused\""
'

test_expect_success "Addresses.NoAnnounce" '
	new_node hidden ".Addresses.NoAnnounce = [\"/ip4/127.0.0.0/ipcidr/8\"]" && cid=$(echo hidden | ipfs add -Q) &&
	wait_for diagnosed no-address Addresses.NoAnnounce "$cid"
'

test_expect_success "a DHT whose servers are gone, and a node that never knew one" '
	new_node lonely . && announced lonely && stop_swarm && ! retrievable "$cid" &&
	report_is ".Problem.Kind | . == \"no-answer\" or . == \"no-servers\"" &&
	kill_daemon && init_node alone && launch_daemon && diagnosed no-servers Bootstrap "$(echo alone | ipfs add -Q)" && kill_daemon
'

test_expect_success "a private swarm, whose only server is the node itself" '
	unset TEST_DHT_STUB && init_node hub && printf "/key/swarm/psk/1.0.0/\n/base16/\n%064d\n" 7 >hub/swarm.key &&
	ipfs config Routing.Type dhtserver && launch_daemon && hub=$(ipfs id | jq -r ".Addresses[0]") &&
	init_node member && cp hub/swarm.key member/ && ipfs config Routing.Type dhtclient && ipfs bootstrap add "$hub" &&
	launch_daemon && announced member && retrievable "$cid" &&
	use_node hub && cid=$(echo hub | ipfs add -Q) && wait_for retrievable "$cid" &&
	rm hub/swarm.key && fails_with "swarm.key has changed" ipfs provide check "$cid"
'

test_done
