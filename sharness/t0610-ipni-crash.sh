#!/usr/bin/env bash

test_description="kill -9 leaves an advertisement chain that indexers can follow"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/ipni.sh"

served_head() { curl --silent --show-error --fail "http://127.0.0.1:$port/ipni/v1/ad/head"; }

# Polls without the pause of wait_for, in which the whole change would be written.
await_new_head() {
	local deadline=$((SECONDS + 60))
	while [ "$(served_head)" = "$before" ]; do [ "$SECONDS" -lt "$deadline" ] || return; done
}

port='' before=''

# Contexts of two keys make the chain take many writes, so that the kills fall among them.
test_expect_success "a node publishes over HTTP, from LevelDB" '
	start_indexer && init_node node flatfs &&
	use_ipni "{\"ListenAddr\": \"/ip4/127.0.0.1/tcp/0/http\", \"ContextSize\": 2}" &&
	ipfs config Provide.Strategy pinned &&
	root=$(add_blocks 800 first) && launch_daemon &&
	pinned_cids >pins && wait_for indexer_lists pins
'

for delay in 0.00 0.03 0.08; do
	test_expect_success "killed $delay s after the first write of an add and an unpin, it catches up" '
		port=$(indexer_figure Publisher | cut -d / -f 5) && before=$(served_head) &&
		old=$root && root=$(add_blocks 800 "round$delay" --fast-provide-root=false) &&
		ipfs pin rm "$old" && ipfs routing reprovide &&
		await_new_head && sleep "$delay" && kill_daemon KILL && launch_daemon &&
		pinned_cids >pins && wait_for indexer_lists pins && indexer_is ".Returned == 0"
	'
done

test_expect_success "a new indexer follows the whole chain to the same keys" '
	kill_daemon && start_indexer second &&
	use_ipni "{\"ListenAddr\": \"/ip4/127.0.0.1/tcp/0/http\"}" && launch_daemon &&
	wait_for indexer_lists pins && indexer_is ".Returned == 0"
'

test_done
