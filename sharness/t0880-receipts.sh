#!/usr/bin/env bash

test_description="A key is provided only where it has receipts, with the node's present addresses"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/ipni.sh"
. "$PROJECT_DIR/sharness/lib/routers.sh"

announce_at() { edit_config --arg addr "/ip4/127.0.0.1/tcp/$1" '.Addresses.Announce = [$addr]'; }
stock_is_idle() { stat_is '.workers.active == 0 and .queues.pending_region_reprovides == 0'; }

test_expect_success "Herald takes over what stock has announced to a DHT" '
	start_swarm -servers 5 && start_router web && init_node && announce_at 4001 &&
	set_plugin off && root=$(add_blocks 200 old) && dag_cids "$root" >old &&
	join_swarm && launch_daemon &&
	wait_for json_is ".Records > 0" swarm report && wait_for stock_is_idle && kill_daemon &&
	set_plugin on && launch_daemon &&
	wait_for grep "took over.* [1-9][0-9]* recently announced" "$NODE.log" && kill_daemon
'

test_expect_success "that does not count for an indexer that is down" '
	cp "$IPFS_PATH/config" config.dht && behave web status=503 &&
	INDEXER=$(url_of web)/routing/v1 use_ipni && launch_daemon &&
	fails_with "index has not confirmed" ipfs provide wait -r --timeout=2s "$root" &&
	fails_with "index has not confirmed" ipfs provide wait --timeout=1s && kill_daemon
'

test_expect_success "nor for a new HTTP router, which gets every key" '
	behave web && route_all web && add_router web "$(http_router web)" && launch_daemon &&
	ipfs provide wait --timeout=60s && router_has web old
'

test_expect_success "one key that the router refuses keeps no other from it" '
	blocks_data 3000 new >data && root=$(ipfs add -Q --only-hash --raw-leaves --chunker=size-32 data) &&
	refused=$(head -c 32 data | ipfs add -Q --only-hash --raw-leaves) && behave web "status=451&refuse=$refused" &&
	add_blocks 3000 new && dag_cids "$root" | grep -v "$refused" >others &&
	fails_with "$refused" ipfs provide wait --timeout=60s && router_has web others &&
	json_is ".Destinations[0].State == \"refused\"" ipfs provide status --enc=json "$refused" &&
	behave web && ipfs provide wait --timeout=60s "$refused"
'

test_expect_success "after a move, the router gets every key with the new address" '
	kill_daemon && announce_at 4002 && launch_daemon && ipfs provide wait --timeout=60s &&
	ledger_is web "[.Records[].Addrs] | length > 3200 and unique == [[\"/ip4/127.0.0.1/tcp/4002\"]]" && kill_daemon
'

test_expect_success "a DHT server learns of a move from a record or two, not from a sweep" '
	cp config.dht "$IPFS_PATH/config" && launch_daemon && ipfs routing reprovide &&
	cat old others | swarm wait && ipfs provide wait --timeout=60s && kill_daemon &&
	swarm reset && announce_at 4003 && launch_daemon && ipfs provide wait --timeout=60s &&
	json_is ".Records >= 5 and .Records < 200" swarm report
'

test_expect_success "badger has nothing to complain of" '
	init_node badger badgerds && launch_daemon --routing=dhtclient &&
	add_blocks 10 twice && add_blocks 10 twice && ipfs provide status "$(add_blocks 10 twice)" && kill_daemon &&
	launch_daemon --routing=dhtclient && ipfs provide status "$(add_blocks 10 twice)" &&
	curl -fsS "http://127.0.0.1:$(sed "s|.*/||" "$IPFS_PATH/api")/debug/pprof/heap?gc=1" >/dev/null && kill_daemon &&
	! grep "batch not committed" "$NODE.log"
'

test_done
