#!/usr/bin/env bash

test_description="provide check under custom routing, and with addresses that lead nowhere"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/ipni.sh"
. "$(dirname "$0")/lib/dht.sh"
. "$(dirname "$0")/lib/check.sh"
. "$(dirname "$0")/lib/test-lib.sh"

announced() { cid=$(echo "$1" | ipfs add -Q) && ipfs provide wait --timeout=1m "$cid"; }

test_expect_success "a private DHT, an HTTP router and an indexer each get their line" '
	start_swarm -servers 5 -protocol "$ACME" && start_router web && start_router spare && start_indexer && find_dead_port &&
	init_node && acme_router "{}" && add_router web "$(http_router web)" && add_router spare "$(http_router spare)" &&
	add_router index "{\"Type\": \"ipni\", \"Parameters\": {\"AnnounceURLs\": [\"$INDEXER/announce\"]}}" &&
	add_router all "$(group parallel acme web index spare?)" && route provide all && route put-ipns web &&
	launch_daemon && announced three && wait_for retrievable "$cid" &&
	report_is "[.Steps[] | select(.Step == \"listed\") | .Subject] | sort == [\"acme\", \"index\", \"spare\", \"web\"]" &&
	report_is ".Unproven | any(test(\"index cannot be asked\"))"
'

test_expect_success "a name is sought where it was published" '
	retrievable "/ipns/$(ipfs name publish -Q "$cid")" && report_is ".Steps[0].Subject == \"web\""
'

test_expect_success "an optional router that is down warns, and a mandatory one fails" '
	behave spare status=500 && retrievable "$cid" && report_is "any(.Steps[]; .Subject == \"spare\" and .Outcome == \"warn\")" &&
	behave web status=500 && diagnosed no-answer "" "$cid" && grep "web does not answer" err && behave web && behave spare
'

test_expect_success "a router with a Strategy of its own is not expected to list the rest" '
	kill_daemon && ipfs config Routing.Routers.acme.Parameters.Strategy roots && launch_daemon &&
	cid=$(echo loose | ipfs block put) && ipfs provide wait --timeout=1m "$cid" && wait_for retrievable "$cid" &&
	report_is "all(.Steps[]; .Subject != \"acme\") and any(.Steps[]; .Detail | endswith(\"not to acme\"))"
'

test_expect_success "an indexer that refuses announcements" '
	stop_process indexer && cid=$(echo refused | ipfs add -Q) && test_must_fail ipfs provide wait --timeout=1s "$cid" &&
	wait_for diagnosed not-delivered "" "$cid" && grep "reached index" err
'

test_expect_success "an announcement that is still queued, and a record that the router has lost" '
	kill_daemon && init_node http && route_all web && add_router web "$(http_router web)" && cp http/config base &&
	add_router late "{\"Type\": \"parallel\", \"Parameters\": {\"Routers\": [{\"RouterName\": \"web\", \"ExecuteAfter\": \"1h\"}]}}" &&
	route provide late && launch_daemon && diagnosed not-yet "" "$(echo late | ipfs add -Q)" &&
	restart_with . && announced lost && retrievable "$cid" && behave web status=404 && diagnosed record-lost "" "$cid" && behave web
'

# The legacy provider does not announce again when the port changes, as it does at each start here.
test_expect_success "a stale record, and the mend that the check names" '
	restart_with ".Provide.DHT.SweepEnabled = false | .Provide.Strategy = \"roots\"" && diagnosed stale-record "" "$cid" && steps_are dial:fail &&
	ipfs routing provide "$cid" && retrievable "$cid" && diagnosed not-covered Provide.Strategy "$(echo legacy | ipfs block put)"
'

test_expect_success "a node that announces nothing" '
	restart_with ".Provide.Enabled = false" && cid=$(echo off | ipfs add -Q) && diagnosed not-providing Provide.Enabled "$cid" &&
	restart_with ".Routing = {Type: \"delegated\"} | .Provide.Enabled = false | .Ipns.DelegatedPublishers = [\"$(url_of web)/routing/v1/ipns\"]" &&
	diagnosed not-providing Routing.Type "/ipns/$(ipfs name publish -Q --allow-delegated "$cid")" && steps_are covered:warn
'

test_expect_success "a delegated publisher that the daemon does not use is not asked" '
	kill_daemon && edit_config ".Routing.Type = \"auto\"" && launch_daemon --routing=dht &&
	diagnosed name-not-found "" "/ipns/$(peer_id)" && report_is "all(.Steps[]; .Subject == \"lan\")"
'

test_expect_success "the stranger keeps to Swarm.AddrFilters" '
	restart_with ".Swarm.AddrFilters = [\"/ip4/127.0.0.0/ipcidr/8\"]" && announced filtered &&
	diagnosed filtered Swarm.AddrFilters "$cid" && steps_are dial:skip
'

test_expect_success "and to Swarm.Transports" '
	restart_with ".Swarm.Transports.Network.QUIC = false | .Addresses.Announce = [\"/ip4/127.0.0.1/udp/$DEAD_PORT/quic-v1\"]" &&
	announced quic && diagnosed no-transport Swarm.Transports "$cid" && steps_are dial:skip
'

test_expect_success "each address is dialled by itself, and one that works is enough" '
	restart_with ".Addresses.AppendAnnounce = [\"/ip4/127.0.0.1/tcp/$DEAD_PORT\"] | .Addresses.Swarm =
		(\"/ip4/127.0.0.1/\" as \$ip | [\"tcp/0\", \"tcp/0/ws\", \"udp/0/quic-v1\", \"udp/0/quic-v1/webtransport\", \"udp/0/webrtc-direct\"] | map(\$ip + .))" &&
	announced several && retrievable "$cid" &&
	report_is "[.Steps[] | select(.Step == \"dial\") | .Outcome] | sort == [\"ok\", \"ok\", \"ok\", \"ok\", \"ok\", \"warn\"]" &&
	ipfs provide check "$cid" >out && cat out && fits out
'

relay_connects() { diagnosed relay-only Addresses.Announce "$cid" && report_is '.Steps[-1].Detail | startswith("connected")'; }

test_expect_success "relay-only addresses, with AutoNAT's verdict" '
	init_node relay && edit_config ".Internal.Libp2pForceReachability = \"public\"" && launch_daemon &&
	relay=$(ipfs id | jq -r ".Addresses[0]") && use_node http &&
	restart_with ".Internal.Libp2pForceReachability = \"private\" | .Swarm.RelayClient.StaticRelays = [\"$relay\"] |
		.Addresses.Announce = [\"$relay/p2p-circuit\"]" &&
	announced relayed && wait_for relay_connects && report_is ".AutoNAT == \"Private\"" && on relay kill_daemon
'

with_token() { ipfs --api-auth="$1" provide check "${@:2}"; }

test_expect_success "a token gains nothing that its paths did not give it" '
	restart_with ".API.Authorizations = ({all: [\"\"], provide: [\"/provide\"], config: [\"/provide\", \"/config/show\"]} |
		with_entries(.value = {AuthSecret: .key, AllowedPaths: (.value | map(\"/api/v0\" + .))}))" &&
	ipfs --api-auth=all routing provide "$cid" && fails_with "access denied" with_token provide "$cid" &&
	with_token config "$cid" && fails_with /api/v0/refs with_token config -r "$cid" &&
	fails_with /api/v0/resolve with_token config "/ipns/$(peer_id)" && kill_daemon
'

test_done
