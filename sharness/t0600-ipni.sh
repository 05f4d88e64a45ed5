#!/usr/bin/env bash

test_description="An ipni router keeps an indexer equal to the node's keys"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/ipni.sh"

lists_the_pins() { pinned_cids >pins && wait_for indexer_lists pins; }

test_expect_success "added blocks reach the indexer over libp2p" '
	start_indexer && init_node && use_ipni "{\"ContextSize\": 256}" &&
	ipfs config Provide.Strategy pinned &&
	ipfs config --json Experimental.GatewayOverLibp2p true &&
	launch_daemon &&
	kept=$(add_blocks 1000 kept --fast-provide-dag --fast-provide-wait) && ipfs provide wait &&
	gone=$(add_blocks 1000 gone --fast-provide-dag --fast-provide-wait) && ipfs provide wait &&
	lists_the_pins && indexer_is ".Entries == .Keys"
'

test_expect_success "the gateway over libp2p works beside it, and both are listed" '
	ask_indexer "peer/$(peer_id)/ipfs/$kept?format=raw" >actual &&
	ipfs block get "$kept" >expected && test_cmp expected actual &&
	json_is "keys == [\"/ipfs/gateway\", \"/ipni/v1/ad\"]" ask_indexer "peer/$(peer_id)/.well-known/libp2p/protocols" &&
	! ask_indexer "peer/$(peer_id)/ipni/v1/ad/$kept"
'

test_expect_success "the commands show it" '
	stat_is ".connectivity.status == \"online\" and .operations.past.keys_provided > 2000" --router index &&
	json_is ".Destinations[0] | .Name == \"index\" and .State == \"provided\"" ipfs provide status --enc=json "$kept" &&
	ipfs routing stat >out && grep "index.*provide" out && grep announcements_accepted out
'

test_expect_success "keys that are asked for again, and a full pass, publish nothing" '
	ads=$(indexer_figure Ads) &&
	ipfs provide once -r "$kept" && ipfs routing reprovide && ipfs provide wait &&
	indexer_is ".Ads == $ads"
'

test_expect_success "a restart on another port publishes one update, with no key" '
	entries=$(indexer_figure Entries) &&
	kill_daemon && edit_config ".Addresses.Swarm += [\"/ip4/127.0.0.1/tcp/0/ws\"]" && launch_daemon &&
	wait_for indexer_is "any(.Addrs[]; endswith(\"/ws\"))" &&
	indexer_is ".Ads == $ads + 1 and .Entries == $entries"
'

test_expect_success "an unpin withdraws its keys, republishes few and unlists no other" '
	ipfs pin rm "$gone" && ipfs routing reprovide &&
	lists_the_pins &&
	indexer_is ".Returned == 0 and .Entries <= $entries + 256"
'

test_expect_success "a block outside the strategy is listed on request, and outlasts a walk" '
	loose=$(echo loose | ipfs block put) && ipfs routing provide "$loose" &&
	extra=$(add_blocks 1 extra) && ipfs provide wait && ipfs pin rm "$extra" && ipfs routing reprovide &&
	echo "$loose" >>pins && wait_for indexer_lists pins
'

test_expect_success "while the indexer refuses, keys stay queued and the commands say why" '
	ask_indexer refuse -X PUT &&
	late=$(add_blocks 1 late) &&
	test_must_fail ipfs provide wait --timeout 2s "$late" 2>err && grep "did not accept the announcement: 503" err &&
	json_is ".Destinations[0].State == \"queued\"" ipfs provide status --enc=json "$late" &&
	ipfs routing stat | grep 503
'

test_expect_success "they are announced once it is back" '
	ask_indexer refuse -X DELETE && ipfs provide wait --timeout 60s &&
	echo "$late" >>pins && wait_for indexer_lists pins
'

test_expect_success "a new identity starts a new chain, with all keys" '
	kill_daemon && ipfs key rotate --oldkey=old-self &&
	start_indexer second && use_ipni && launch_daemon &&
	wait_for indexer_lists pins && indexer_is ".Removals == 0"
'

test_expect_success "the legacy provider is refused" '
	kill_daemon && edit_config ".Provide.DHT.SweepEnabled = false" &&
	test_must_fail timeout 60 ipfs daemon >out 2>&1 && grep "legacy provider cannot publish to indexers" out
'

test_expect_success "a private swarm, and providing switched off, are warned of" '
	edit_config ".Provide = {Enabled: false}" &&
	printf "/key/swarm/psk/1.0.0/\n/base16/\n%064d\n" 0 >"$IPFS_PATH/swarm.key" &&
	launch_daemon &&
	grep "while Provide.Enabled is false" node.log && grep "private swarm, and the chain lists" node.log
'

test_done
