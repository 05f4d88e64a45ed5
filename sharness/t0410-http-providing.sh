#!/usr/bin/env bash

test_description="HTTP routers are destinations with progress of their own"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/test-lib.sh"

add_keys() { root=$(add_blocks "$@") && dag_cids "$root" >keys; }

test_expect_success "a variable of HeadersFromEnv must be set" '
	start_router main -prefix /api/tenant && start_router spare && behave main "authorization=Bearer%20s3cret-token" &&
	init_node && route_all both && add_router both "$(group parallel main "spare?")" &&
	add_router main "$(http_router main "{\"MaxProvideBatchSize\": 25, \"MaxProvideConcurrency\": 2, \"Retries\": 0,
		\"HeadersFromEnv\": {\"Authorization\": \"TEST_ROUTER_TOKEN\"}}" | jq ".Parameters.Endpoint += \"/api/tenant\"")" &&
	add_router spare "$(http_router spare "{\"Retries\": 0}")" &&
	edit_config ".Addresses.AppendAnnounce = [\"/dns4/node.example/tcp/4001\"]" &&
	fails_with "HeadersFromEnv.Authorization" timeout 60 ipfs daemon && cat err
'

test_expect_success "batches keep to their limits, behind a prefix and a token" '
	export TEST_ROUTER_TOKEN="Bearer s3cret-token" && GOLOG_LOG_LEVEL="error,herald=debug,herald/routers=debug,herald/provider=debug" launch_daemon &&
	behave main "authorization=Bearer%20s3cret-token&delay=20ms" &&
	add_keys 500 first && ipfs provide wait --timeout 60s && router_has main keys && wait_for router_has spare keys &&
	ledger_is main ".LargestBatch == 25 and .MostAtOnce == 2" &&
	ledger_is main "(.Addrs | length) > 1 and .Addrs[-1] == \"/dns4/node.example/tcp/4001\"" &&
	json_is "[.. | objects | select(has(\"Asked\")) | .Holders] == [1, 1]" ipfs provide status --verify --enc=json "$root"
'

test_expect_success "a mandatory router fails the command, and the token stays secret" '
	behave main authorization=another &&
	fails_with "HTTP 401" add_blocks 1 refused --fast-provide-wait && grep main err &&
	ipfs routing stat >stat && grep "HTTP 401 Unauthorized$" stat && ! grep s3cret stat err node.log &&
	behave main && ipfs provide wait --timeout 60s
'

test_expect_success "an optional router that is down holds up nothing, and catches up after a restart" '
	behave spare status=503 && add_keys 200 outage --fast-provide-wait && ipfs provide wait --timeout 60s && router_has main keys &&
	keep_port && kill_daemon && behave spare && reset_router main && launch_daemon &&
	wait_for router_has spare keys && ledger_is main ".Keys | length < 200"
'

test_expect_success "records are refreshed before the TTL that the router returned" '
	behave spare ttl=2s && reset_router spare && reset_router main && add_blocks 1 short-lived >/dev/null &&
	wait_for router_has spare keys 2 && test_must_fail router_has main keys && behave spare && kill_daemon
'

test_expect_success "a second daemon takes no announcements: one warning, and look-ups still work" '
	init_node upstream && route_all main && add_router main "$(http_router spare)" && launch_daemon &&
	init_node client && route_all kubo &&
	add_router kubo "{\"Type\": \"HTTP\", \"Parameters\": {\"Endpoint\": \"$(cat upstream/gateway)\"}}" && launch_daemon &&
	add_blocks 100 unwanted >/dev/null && wait_for grep -q "does not take announcements" client.log &&
	ipfs provide once "$(add_blocks 100 more)" && ipfs provide stat | grep "does not take announcements" &&
	test "$(grep -c "not taking announcements" client.log)" = 1 &&
	test "$(ipfs routing findprovs "$root")" = "$(on node peer_id)" && ipfs routing findpeer "$(on node peer_id)" | grep node.example &&
	name=$(ipfs name publish -Q --resolve=false "$root") && test "$(on upstream ipfs name resolve "$name")" = "/ipfs/$root" &&
	kill_daemon && on upstream kill_daemon
'

test_expect_success "under fallback all get the keys, and the first that works is awaited" '
	init_node fallback && route_all either && add_router either "$(group fallback gone spare)" &&
	start_router gone && stop_process gone && add_router gone "$(http_router gone "{\"Retries\": 0}")" && add_router spare "$(http_router spare)" &&
	launch_daemon && add_keys 50 fallback --fast-provide-wait && ipfs provide wait --timeout 60s && router_has spare keys && kill_daemon
'

test_expect_success "a Timeout ends the wait of a command, but not the delivery" '
	init_node impatient && route_all one && add_router spare "$(http_router spare)" &&
	add_router one "$(group sequential spare | jq ".Parameters.Routers[0].Timeout = \"100ms\"")" && behave spare delay=1s &&
	launch_daemon && fails_with "router \"spare\": timed out after 100ms" add_blocks 1 slow --fast-provide-wait &&
	add_blocks 1 slow --only-hash >keys && wait_for router_has spare keys && behave spare && kill_daemon
'

test_expect_success "none switches providing and publishing off, and says so" '
	init_node silent && route_all off && add_router off "{\"Type\": \"none\"}" && launch_daemon &&
	root=$(add_blocks 5 silent --fast-provide-wait) &&
	fails_with "provide is switched off" ipfs provide once "$root" &&
	fails_with "provide is switched off" ipfs provide wait && fails_with "provide is switched off" ipfs provide stat &&
	fails_with "provide is switched off" ipfs routing reprovide &&
	fails_with "put-ipns is switched off" ipfs name publish "$root" &&
	ipfs routing findprovs "$root" >found && test_must_be_empty found && kill_daemon
'

test_done
