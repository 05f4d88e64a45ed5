#!/usr/bin/env bash

test_description="A DHT with its own prefix, bootstrap peers and bucket size"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/dht.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# The trap is a silent listener of ours under the ID of a public bootstrap peer.
test_expect_success "start a node whose Bootstrap has a public peer and one of its own" '
	start_swarm others -servers 2 -seed 1 &&
	swarm kill -silent 1 &&
	trap_address=$(dirname "$(server_address 1)")/QmNnooDu7bfjPFoTZYxMNLWUQJyrVwtbZg5gBMjTezGAJN &&
	friend=$(server_address 0) &&
	start_swarm acme -servers 40 -protocol $ACME -replication 6 &&
	init_node && acme_router "{\"BucketSize\": 6}" &&
	edit_config ".Bootstrap = [\"$trap_address\", \"$friend\"]" &&
	launch_daemon
'

test_expect_success "each key reaches its 6 closest servers" '
	root=$(add_blocks 500 private) &&
	dag_cids "$root" >cids &&
	ipfs provide wait --timeout=60s &&
	json_is ".Coverage >= 0.98 and .Precision >= 0.98 and .MinHolders == 6" swarm placement <cids
'

test_expect_success "an unmodified client finds the node" '
	json_is ".[0].ID == \"$(peer_id)\"" swarm findprovs "$root"
'

test_expect_success "the public bootstrap peer was never dialed, and the other was" '
	use_swarm others &&
	wait_for json_is ".OpenConnections == 1" swarm report &&
	json_is ".SilentDials == 0" swarm report
'

test_expect_success "a published name resolves after the daemon has stopped" '
	ipfs name publish "$root" &&
	kill_daemon &&
	test "$(ipfs name resolve)" = "/ipfs/$root"
'

test_expect_success "a node that also has an Amino router dials it" '
	add_router amino "{\"Type\": \"dht\", \"Parameters\": {\"PublicIPNetwork\": true, \"Mode\": \"client\"}}" &&
	route find-peers amino &&
	edit_config ".Bootstrap = [\"$trap_address\"]" &&
	background "$NODE" ipfs daemon &&
	wait_for json_is ".SilentDials > 0" swarm report &&
	kill_daemon KILL
'

test_expect_success "servers that QueryFilter denies get no record" '
	use_swarm acme && swarm reset &&
	init_node wary && acme_router "{\"BucketSize\": 6, \"QueryFilter\": {\"Deny\": [\"$(server_id 38)\", \"$(server_id 39)\"]}}" &&
	launch_daemon &&
	dag_cids "$(add_blocks 200 wary)" >cids &&
	ipfs provide wait --timeout=60s &&
	json_is ".MinHolders == 6" swarm placement <cids &&
	json_is "length > 1200 and all(.[]; .Server < 38)" swarm receipts $(cat cids) &&
	counters_are ".query_refusals > 0" &&
	kill_daemon
'

test_expect_success "the legacy provider reprovides through a crawl" '
	init_node legacy && acme_router "{\"BucketSize\": 6, \"AcceleratedDHTClient\": true}" &&
	edit_config ".Provide.DHT.SweepEnabled = false" &&
	dag_cids "$(add_blocks 40 legacy)" >cids &&
	launch_daemon &&
	wait_for counters_are ".crawled_peers == 40" &&
	swarm reset &&
	ipfs routing reprovide &&
	swarm wait -provider "$(peer_id)" -coverage 0.99 <cids &&
	kill_daemon
'

test_expect_success "the daemon refuses to change what Amino fixes" '
	acme_router "{\"ProtocolPrefix\": \"/ipfs\", \"BucketSize\": 6}" &&
	fails_with "requires a bucket size of 20" ipfs daemon
'

test_expect_success "with its servers gone, look-ups fail and are counted, but its own name resolves" '
	init_node cut-off && acme_router "{\"BucketSize\": 6}" && stop_swarm && launch_daemon &&
	fails_with "no server of $ACME" ipfs routing findprovs "$root" &&
	fails_with "no server of $ACME" ipfs name resolve "$(peer_id)" &&
	routing_is acme find-providers ".Errors == 1" &&
	fails_with "no server of $ACME" ipfs name publish /ipfs/bafkqaaa &&
	test "$(ipfs name resolve --nocache)" = /ipfs/bafkqaaa
'

test_done
