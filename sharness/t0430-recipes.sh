#!/usr/bin/env bash

test_description="The commands of each recipe make a node that works"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/ipni.sh"
. "$(dirname "$0")/lib/pages.sh"
. "$(dirname "$0")/lib/config.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# recipe NAME HEADING [TEXT REPLACEMENT]...: runs that section of the page.
recipe() { code_of "docs/recipes/$1.md" "$2" | paste_code "${@:3}"; }

# provides SEED: a new DAG gets its receipts, and the servers agree.
provides() {
	root=$(add_blocks 200 "$1") && dag_cids "$root" >keys &&
		ipfs provide wait --recursive --timeout 60s "$root" && json_is ".Coverage >= 0.99" swarm placement <keys
}

providers() { ipfs routing findprovs -n 1 --enc=json "$1" | jq 'select(.Type == 4)'; }

test_expect_success "start servers" 'start_swarm -servers 25 && start_router index && start_router public'

test_expect_success "the help lists the profiles, and a dry run changes nothing" '
	init_node home && join_swarm && ipfs config profile --help | grep "home-connection" && cp home/config before &&
	code_of docs/tuning.md | paste_code && grep MaxDialsPerSecond pasted.log &&
	ipfs config profile apply --dry-run dht-and-http-router | grep amino && test_cmp before home/config
'

test_expect_success "home connection" '
	ipfs config --json Plugins.Plugins.herald.Config.BatchIPNS false && recipe home-connection "A home connection" &&
	config_is ".Plugins.Plugins.herald.Config | .BatchIPNS == false and .MaxDialsPerSecond == 10" &&
	launch_daemon && provides home && stat_is ".workers.max == 4" && kill_daemon
'

test_expect_success "a gateway finds what that node announced" '
	init_node gateway && join_swarm && ipfs config --json Routing.AcceleratedDHTClient true && recipe gateway "A gateway" &&
	config_is ".Plugins.Plugins.herald.Config.WarmPeerMap and .Routing.AcceleratedDHTClient == false" && launch_daemon &&
	wait_for json_is ".Responses[0].ID == \"$(on home peer_id)\"" providers "$root" && kill_daemon
'

test_expect_success "large pinning node" '
	init_node large && join_swarm && recipe large-pinning-node "A large pinning node" && launch_daemon && provides large &&
	cid=$(add_blocks 20 later --pin=false) && cid=$cid recipe large-pinning-node "Knowing when a pin is announced" &&
	stat_is ".workers.max == 32" && kill_daemon
'

test_expect_success "with an indexer, the DHT gets only roots" '
	start_indexer && recipe large-pinning-node "When the DHT is too slow for all blocks" https://indexer.example "$INDEXER" &&
	launch_daemon && root=$(add_blocks 50 indexed) && ipfs provide wait --recursive --timeout 60s "$root" &&
	pinned_cids >pins && wait_for indexer_lists pins && echo "$root" | swarm wait &&
	json_is "length == 0" swarm receipts "$(ipfs refs "$root" | sed -n 1p)" && kill_daemon
'

both() { recipe dht-and-http-router "$1" https://router.example "$(url_of index)" https://cid.contact "$(url_of public)"; }

test_expect_success "the DHT and an HTTP router" '
	init_node both && join_swarm && both "The DHT and an HTTP router" && both "What custom routing leaves out" &&
	both "If the router wants a token" && behave index authorization=token &&
	ROUTER_TOKEN=token launch_daemon && provides both && router_has index keys && both "Watching it" &&
	behave index status=500 && test "$(ipfs routing findprovs "$root")" = "$(peer_id)" &&
	wait_for ledger_is public ".Requests > 0"
'

test_expect_success "profiles keep routers, their secrets and our settings, also through a daemon" '
	ipfs config --json Routing.Routers.index.Parameters.Headers "{\"X-Key\": \"hunter2\"}" &&
	jq .Routing.Routers.index both/config >before &&
	for profile in home-connection dht-and-http-router announce-on; do
		ipfs config profile apply "$profile" >>applied || return
	done &&
	kill_daemon && ! grep hunter2 applied && config_is ".Routing.Routers.index == $(cat before)" &&
	config_is ".Routing.Type == \"custom\" and .Routing.Routers.public and .Plugins.Plugins.herald.Config.MaxDialsPerSecond == 10"
'

test_expect_success "a profile with routers works at init, and the daemon names what is left to set" '
	init_node fresh pebbleds,dht-and-http-router && daemon_refuses && grep Routing.Routers.index.Parameters.Endpoint err &&
	ipfs config Routing.Routers.index.Parameters.Endpoint "$(url_of index)" && ipfs routing check
'

# A default repo has "auto" where the test profile has nothing.
init_member() {
	init_node "$1" && edit_config '.Bootstrap = ["auto"] | .Routing.DelegatedRouters = ["auto"] |
		.Ipns.DelegatedPublishers = ["auto"] | .DNS.Resolvers = {".": "auto"}' &&
		recipe private-swarm "Apply the profile" && config_is '[.. | select(. == "auto")] == []'
}

test_expect_success "private swarm: the key goes into the default repo, and is never replaced" '
	unset TEST_DHT_STUB && init_member first && ln -s first "$HOME/.ipfs" &&
	(unset IPFS_PATH && recipe private-swarm "Make the key") && cp first/swarm.key key &&
	! recipe private-swarm "Make the key" && test_cmp key first/swarm.key
'

test_expect_success "private swarm: members find each other's content" '
	export LIBP2P_FORCE_PNET=1 && launch_daemon && first=$(ipfs id | jq -r ".Addresses[0]") &&
	init_member second && cp key second/swarm.key &&
	recipe private-swarm Join /ip4/10.0.0.1/tcp/4001/p2p/PEER_ID "$first" && launch_daemon &&
	root=$(add_blocks 20 private) && ipfs provide wait --timeout 60s &&
	test "$(on first ipfs routing findprovs -n 1 "$root")" = "$(peer_id)" && kill_daemon && on first kill_daemon
'

test_done
