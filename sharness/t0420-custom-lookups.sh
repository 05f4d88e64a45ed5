#!/usr/bin/env bash

test_description="Look-ups through groups, caches and static routers, and ipfs routing stat"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# Set by the first test.
root="" source=""

finds_source() { ipfs routing findprovs "$root" >found && test "$(cat found)" = "$source"; }
is_skipped() { finds_source && routing_is one find-providers ".Skipped"; }
is_back() { finds_source && routing_is one find-providers ".Skipped | not"; }

test_expect_success "a source announces to two routers, of which one has its newer name" '
	start_router one && start_router two &&
	init_node source && source=$(peer_id) && route_all both && add_router both "$(group parallel "one?" "two?")" &&
	add_router one "$(http_router one "{\"Retries\": 0}")" && add_router two "$(http_router two)" && launch_daemon &&
	root=$(add_blocks 5 old --fast-provide-wait) && newer=$(add_blocks 5 new) && ipfs provide wait --timeout 60s &&
	ipfs name publish "$root" && behave one status=500 && ipfs name publish "$newer" && behave one
'

test_expect_success "parallel: each provider once, and the newest record though it is slower" '
	init_node && route_all both && route provide off && add_router off "{\"Type\": \"none\"}" && add_router both "$(group parallel one two)" &&
	add_router one "$(http_router one "{\"Retries\": 0}")" && add_router two "$(http_router two)" && launch_daemon &&
	finds_source && behave two delay=300ms &&
	test "$(ipfs name resolve --nocache "$source")" = "/ipfs/$newer" && behave two
'

test_expect_success "a look-up that gets its answer succeeds although a mandatory router fails" '
	behave one status=500 && finds_source &&
	ipfs name resolve --nocache "$source" >out && grep "$newer" out &&
	ipfs name resolve --nocache --stream "$source" >out && grep "$newer" out &&
	ipfs routing get "/ipns/$source" >record && ipfs name inspect <record | grep "$newer" &&
	ipfs name get "$source" >record && ipfs name inspect <record | grep "$newer"
'

test_expect_success "a look-up with no answer fails and names that router, and so does a publish" '
	fails_with "router \"one\": HTTP 500" ipfs routing findprovs "$(echo nowhere | ipfs add -Q --only-hash)" &&
	fails_with "router \"one\": HTTP 500" ipfs name resolve --nocache "$(peer_id)" &&
	fails_with "router \"one\": HTTP 500" ipfs name resolve --nocache --stream "$(peer_id)" &&
	fails_with "router \"one\": HTTP 500" ipfs routing get "/ipns/$(peer_id)" &&
	fails_with "router \"one\": HTTP 500" ipfs name get "$(peer_id)" &&
	fails_with "router \"one\": HTTP 500" ipfs routing findpeer "$(ipfs key gen --ipns-base b58mh stranger)" &&
	fails_with "router \"one\": HTTP 500" ipfs name publish --resolve=false "$root"
'

test_expect_success "content is still fetched, and routing stat tells of the errors" '
	ipfs cat --timeout 60s "$root" >fetched && blocks_data 5 old | test_cmp - fetched &&
	routing_is one find-providers ".Errors >= 1 and .Calls > .Errors and (.LastError | contains(\"HTTP 500\"))" &&
	routing_is two find-providers ".Errors == 0 and .TotalTime > 0" &&
	ipfs routing stat >stat && cat stat && grep "^ROUTER  *METHOD" stat && grep "^  one put-ipns.*told to fail" stat &&
	fails_with "this node has:" ipfs routing stat nobody && kill_daemon
'

test_expect_success "fallback skips a failing router and probes it back" '
	add_router both "$(group fallback one two | jq ".Parameters.ProbeInterval = \"1s\"")" && launch_daemon &&
	wait_for is_skipped && ipfs routing stat one | grep skipped &&
	behave one && wait_for is_back && reset_router two && finds_source && ledger_is two ".Requests == 0" && kill_daemon
'

test_expect_success "a cache answers repeats, and forgets a name that is published" '
	add_router both "{\"Type\": \"cache\", \"Parameters\": {\"RouterName\": \"two\"}}" && route put-ipns two && launch_daemon &&
	reset_router two && finds_source && finds_source && ledger_is two ".Requests == 1" &&
	routing_is both find-providers ".Calls == 2 and .CacheHits == 1" &&
	ipfs name publish --resolve=false "$root" && ipfs name resolve --nocache | grep "$root" &&
	ipfs name publish --resolve=false "$newer" && ipfs name resolve --nocache | grep "$newer" && kill_daemon
'

test_expect_success "a static router is enough to fetch from a peer" '
	init_node fixed && route_all off && route find-providers known && route find-peers known && add_router off "{\"Type\": \"none\"}" &&
	add_router known "$(on source ipfs id | jq "{Type: \"static\", Parameters: {Providers: [{ID, Addrs: .Addresses}]}}")" &&
	launch_daemon && finds_source && ipfs routing findpeer "$source" | grep 127.0.0.1 &&
	ipfs cat --timeout 60s "$newer" >fetched && blocks_data 5 new | test_cmp - fetched && kill_daemon
'

test_expect_success "IPNS over pubsub works beside the tree" '
	edit_config ".Ipns.UsePubsub = true" && launch_daemon &&
	use_node source && kill_daemon && edit_config ".Ipns.UsePubsub = true" && launch_daemon &&
	on fixed ipfs swarm connect "$(ipfs id | jq -r ".Addresses[0]")" &&
	ipfs name publish "$root" && test "$(ipfs name resolve --nocache)" = "/ipfs/$root" &&
	wait_for on fixed ipfs name resolve --dht-timeout 2s "$source" >resolved && grep "$root" resolved &&
	on fixed ipfs name publish "$newer" && kill_daemon && use_node fixed && kill_daemon
'

test_expect_success "--routing overrides custom, and routing stat then has no routers" '
	fails_with "online mode" ipfs routing stat && launch_daemon --routing=none &&
	fails_with "has no routers" ipfs routing stat && kill_daemon
'

test_expect_success "routing stat counts the DHT and the delegated routers of the default type" '
	start_swarm -servers 5 && init_node default && join_swarm && one=$(url_of one) && two=$(url_of two) &&
	edit_config ".Routing += {Type: \"auto\", DelegatedRouters: [\"$one\", \"$two\"]} | .Ipns.DelegatedPublishers = [\"$two\"]" &&
	launch_daemon && add_blocks 5 default && ipfs provide wait --timeout 60s &&
	behave one status=500 && reset_router one && finds_source && ledger_is one ".Requests == 1" &&
	ipfs name publish --resolve=false "$root" && ipfs routing stat &&
	routing_is dht provide ".Calls >= 1" && routing_is dht put-ipns ".Calls == 1 and .Errors == 0" &&
	routing_is dht find-providers ".Calls == 1" && routing_is "${two#http://}" put-ipns ".Calls == 1 and .Errors == 0" &&
	routing_is "${one#http://}" find-providers ".Calls == 1 and .Errors == 1 and (.LastError | contains(\"told to fail\"))" &&
	curl -fsS "http://127.0.0.1:$(cut -d/ -f5 default/api)/debug/metrics/prometheus" >metrics &&
	grep "^herald_router_errors_total{method=.find-providers.,router=.${one#http://}.,type=.http.} 1" metrics &&
	kill_daemon
'

test_expect_success "and those of the accelerated client" '
	edit_config ".Routing.AcceleratedDHTClient = true" && launch_daemon && finds_source &&
	routing_is dht find-providers ".Calls == 1" && routing_is "${one#http://}" find-providers ".Errors == 1" && kill_daemon
'

test_done
