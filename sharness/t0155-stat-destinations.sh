#!/usr/bin/env bash

test_description="provide stat shows the destination that counts, under each of its names"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "the built-in DHT answers to wan and to dht" '
	start_swarm -servers 5 && init_node && join_swarm && launch_daemon &&
	root=$(add_blocks 600 wan) && ipfs provide wait -r "$root" &&
	json_is ".Router == \"wan\"" ipfs provide stat --router=dht --enc=json &&
	json_is ".Routers[0].Router == \"dht\"" ipfs routing stat wan --enc=json &&
	json_is ".Name == \"wan\"" ipfs stats dht dht --enc=json &&
	json_is ".Legacy == null and .Router == null" ipfs provide stat --enc=json
'

test_expect_success "after a first add the map is fresh" '
	ipfs provide stat --map | grep "^[0-9a-f]*-[0-9a-f]* " >map && grep -q █ map && ! grep -e ▁ -e ▄ map &&
	stat_is ".network.peers == 5 and .network.reachable == 5"
'

test_expect_success "the one DHT of a custom config answers to both names too" '
	kill_daemon && route_all amino &&
	add_router amino "{\"Type\": \"dht\", \"Parameters\": {\"Mode\": \"client\", \"PublicIPNetwork\": true}}" &&
	launch_daemon &&
	json_is ".Router == \"amino\"" ipfs provide stat --router=wan --enc=json &&
	json_is ".Routers[0].Router == \"amino\"" ipfs routing stat dht --enc=json &&
	ipfs stats dht dht && test_must_fail ipfs provide stat --lan &&
	kill_daemon && stop_swarm
'

test_expect_success "with only HTTP routers it has the legacy figures too, as stock has" '
	start_router web && init_node http && route_all web && add_router web "$(http_router web)" &&
	ipfs config --json Provide.DHT.MaxWorkers 2 && launch_daemon &&
	root=$(add_blocks 20 http) && ipfs provide wait -r "$root" &&
	json_is ".Legacy.TotalReprovides >= 21 and .Legacy.ReprovideInterval > 0 and .Sweep != null" ipfs provide stat --enc=json &&
	ipfs stats reprovide >out && grep "^TotalReprovides: *[1-9]" out && grep "^Provide queue" out &&
	ipfs provide stat --all | grep "^TotalReprovides" && ipfs provide stat --queues
'

test_expect_success "a refused key is named and counted, but not named to a token for stats" '
	bad=$(echo refused | ipfs add -Q --raw-leaves --only-hash) && behave web "status=451&refuse=$bad" &&
	echo refused | ipfs add --raw-leaves && add_blocks 5 others &&
	wait_for json_is "any(.Problems[]?; .Kind == \"refused\" and .Count == 1 and .Next != null)" ipfs provide stat --enc=json &&
	ipfs provide stat >out && grep "^Warning: web refused .*451" out && grep "To mend" out &&
	curl -fsS "http://127.0.0.1:$(cut -d/ -f5 http/api)/debug/metrics/prometheus" | grep "^herald_provider_refused_keys.*web.* 1" &&
	kill_daemon &&
	edit_config ".API.Authorizations.watcher = {AuthSecret: \"watcher\", AllowedPaths: [\"/api/v0/stats\"]}" &&
	launch_daemon &&
	wait_for json_is "any(.Problems[]?; .Kind == \"refused\")" ipfs --api-auth watcher stats provide --enc=json &&
	ipfs --api-auth watcher stats provide --enc=json >out && ! grep -e "$bad" -e Subject out &&
	kill_daemon
'

test_expect_success "with only LAN peers it shows the LAN, whose queue empties" '
	unset TEST_DHT_STUB &&
	start_swarm lan -servers 5 -protocol lan && init_node lan-node && join_swarm && launch_daemon &&
	root=$(add_blocks 20 lan) && dag_cids "$root" | swarm wait &&
	wait_for stat_is ".connectivity.status == \"online\" and .queues.pending_key_provides == 0" &&
	ipfs provide stat | grep "^Destination: lan" &&
	stat_is ".queues.pending_key_provides > 0" --router=wan
'

test_done
