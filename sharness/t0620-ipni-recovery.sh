#!/usr/bin/env bash

test_description="An indexer ends up listing the node's keys, whatever happens to either side"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/ipni.sh"

lists_the_pins() { pinned_cids >pins && wait_for indexer_lists pins; }

is_provided() { json_is '.Destinations[0].State == "provided"' ipfs provide status --enc=json "$1"; }

test_expect_success "an indexer that cannot reach the node gives no receipt" '
	start_indexer && init_node && ipfs config Provide.Strategy pinned &&
	use_ipni "{\"PublicAddrs\": [\"/ip4/127.0.0.1/tcp/1\"]}" && launch_daemon &&
	keep_port && first=$(add_blocks 300 first) &&
	test_must_fail ipfs provide wait --timeout 1s "$first" &&
	wait_for indexer_is ".Announcements > 0" && ! is_provided "$first"
'

test_expect_success "nor does one that fetches the advertisements but not their entries" '
	kill_daemon && ask_indexer break -X PUT && use_ipni && launch_daemon &&
	wait_for indexer_is ".LastError == \"the ingest broke off\"" &&
	test_must_fail ipfs provide wait --timeout 1s "$first" && ! is_provided "$first"
'

test_expect_success "the next start mends it, though the indexer has seen the head" '
	kill_daemon && ask_indexer break -X DELETE && launch_daemon &&
	ipfs provide wait && is_provided "$first" && lists_the_pins
'

test_expect_success "keys that were waited for are listed, though the node stops at once" '
	add_blocks 3000 second >second && ipfs provide wait && pinned_cids >pins &&
	kill_daemon && cp -R "$IPFS_PATH" backup && launch_daemon && wait_for indexer_lists pins
'

test_expect_success "routing relist mends a restored backup, with the same peer ID" '
	add_blocks 300 later && ipfs pin rm "$first" && ipfs routing reprovide && ipfs provide wait && lists_the_pins &&
	kill_daemon && rm -r "$IPFS_PATH" && mv backup "$IPFS_PATH" && launch_daemon &&
	ipfs routing relist --lost 20 | grep index && ipfs provide wait && lists_the_pins
'

test_expect_success "a node that was away until it was forgotten is listed again, unasked" '
	kill_daemon && for _ in $(seq 15); do ask_indexer day -X POST || return; done && indexer_is ".Keys == 0" &&
	use_ipni "{\"RelistAfter\": \"1s\"}" && sleep 1 && launch_daemon &&
	wait_for json_is ".Keys == $(wc -l <pins)" ask_indexer report
'

test_expect_success "the password and the query of an announce URL are not shown" '
	kill_daemon && ask_indexer refuse -X PUT &&
	INDEXER=${INDEXER/\/\//\/\/user:pa55word@} use_ipni &&
	edit_config ".Routing.Routers.index.Parameters.AnnounceURLs[0] += \"?key=t0ken\"" && launch_daemon &&
	late=$(add_blocks 1 late) && wait_for eval "ipfs routing stat | grep 503" &&
	{ test_must_fail ipfs provide wait --timeout 1s "$late" && ipfs provide stat && ipfs routing stat; } >out 2>&1 &&
	grep -F "/announce?[hidden]" out && ! grep -e pa55word -e t0ken out node.log
'

test_expect_success "without an ipni router, routing relist says what to use" '
	init_node plain && launch_daemon &&
	test_must_fail ipfs routing relist 2>err && grep "routing reprovide" err
'

test_done
