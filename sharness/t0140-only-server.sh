#!/usr/bin/env bash

test_description="A node is found in a network where it is the only server"

. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "a server adds blocks with no peers" '
	init_node server &&
	ipfs config Routing.Type dhtserver &&
	launch_daemon &&
	root=$(add_blocks 100 only) &&
	leaf=$(dag_cids "$root" | tail -n 1) &&
	server_address=$(ipfs id --format="<addrs>") &&
	peer_id >expected
'

finds_server() {
	ipfs routing findprovs --num-providers=1 "$1" >actual && cmp -s expected actual
}

# Kubo answers GET_PROVIDERS from its provider store alone, so this needs the node's own record.
test_expect_success "a client finds it through the DHT" '
	init_node client &&
	ipfs config Routing.Type dhtclient &&
	ipfs bootstrap add "$server_address" &&
	launch_daemon &&
	wait_for finds_server "$root" &&
	wait_for finds_server "$leaf"
'

test_expect_success "and finds blocks that it adds later" '
	root=$(on server add_blocks 100 later) &&
	wait_for finds_server "$(on server dag_cids "$root" | tail -n 1)"
'

test_done
