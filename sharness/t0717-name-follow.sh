#!/usr/bin/env bash

test_description="ipfs name follow keeps other people's names alive"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/names.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# Lifts Kubo's least RepublishPeriod of a minute.
export DEBUG=true

target=/ipfs/bafkqaaa other=/ipfs/bafkqaalb

# publish ALIAS [FLAGS of name publish]: prints the new name.
publish() { ipfs key gen "$1" >/dev/null && ipfs name publish -Q --key="$1" "${@:2}" $target; }

# followed_is NAME FILTER
followed_is() { json_is "[., inputs][] | select(.Name == \"$1\") | $2" ipfs name follow ls --enc=json; }

resolves() { test "$(on client ipfs name resolve --nocache --dht-record-count=1 --dht-timeout=5s "$1")" = "$2"; }

test_expect_success "a stock node publishes some names" '
	start_swarm -servers 5 && start_router publisher &&
	init_node owner && set_plugin off && join_swarm && launch_daemon --routing=dhtclient && wait_for has_peers &&
	long=$(publish long --lifetime=100h) && short=$(publish short --lifetime=1h) && denied=$(publish denied) &&
	rsa=$(ipfs key gen --type=rsa rsa) && ipfs name publish --key=rsa $target && never=$(ipfs key gen never)
'

test_expect_success "following takes a daemon" '
	init_node && join_swarm && mkdir "$IPFS_PATH/denylists" && echo "/ipns/$denied" >"$IPFS_PATH/denylists/own.deny" &&
	edit_config --arg url "$(url_of publisher)" \
		".Routing += {Type: \"autoclient\", DelegatedRouters: []} | .Ipns += {RepublishPeriod: \"2s\", DelegatedPublishers: [\$url]}" &&
	fails_with "takes a daemon" ipfs name follow add "$long" && launch_daemon && wait_for outlet_is dht ".Unreachable == null"
'

test_expect_success "each name that cannot be followed is named with its cause, and the others are followed" '
	printf "%s\r\n" "ipns://$short" "" "$rsa" | ipfs name follow add && own=$(ipfs name publish -Q $target) &&
	fails_with "could not follow 5 names" ipfs name follow add "$never" "/ipns/$long" "$denied" "$own" example.com nonsense &&
	cat err && grep "$long" out && ! grep "$long" err && ! grep "$never" out && ! grep ".\{81\}" err &&
	grep -A1 "$never" err | grep "cannot be resolved" && grep -A1 "$denied" err | grep "denied by line 1" &&
	grep -A1 "$own" err | grep "own names" && grep DNSLink err && grep "not an IPNS name" err &&
	printf "%s\n" "$long" "$short" "$rsa" | LC_ALL=C sort >expected && ipfs name follow ls -q >actual && test_cmp expected actual
'

test_expect_success "ls and name stat show the signed end, and warn of it" '
	followed_is "$long" ".State == \"live\" and .Value == \"$target\"" && followed_is "$short" ".State == \"ending\"" &&
	ipfs name follow ls | tee listed && grep -A3 "$short" listed | grep "ends soon" && test "$(grep -c "valid until" listed)" = 3 &&
	ipfs name stat | tee stat && grep "^Followed: 3," stat && grep "^Warning: 1 followed name ending" stat
'

test_expect_success "a newer record is found and passed on" '
	wait_for stored_is publisher "$long" ".Sequence == 0" && on owner ipfs name publish --key=long --lifetime=100h $other &&
	wait_for followed_is "$long" ".Sequence == 1" && wait_for stored_is publisher "$long" ".Value == \"$other\""
'

test_expect_success "with no daemon, names can be listed and removed" '
	on owner kill_daemon && kill_daemon && test "$(ipfs name follow rm "$short")" = "unfollowed $short" &&
	fails_with "not followed" ipfs name follow rm "$short" && ipfs name follow ls -q >actual && test "$(wc -l <actual)" -eq 2
'

test_expect_success "after a restart, with the owner and all servers gone, stock resolves the followed names" '
	forget_peers && join_swarm && launch_daemon &&
	init_node client && set_plugin off && join_swarm && launch_daemon --routing=dhtclient &&
	wait_for resolves "$long" $other && wait_for resolves "$rsa" $target && test_must_fail resolves "$short" $target && kill_daemon
'

test_expect_success "a name that is removed, or comes to be denied, is no longer sent" '
	use_node node && ipfs name follow rm "$rsa" && reset_router publisher && wait_for stored_is publisher "$long" ".Puts >= 1" &&
	reset_router publisher && wait_for stored_is publisher "$long" ".Puts >= 2" && ledger_is publisher ".Names[\"$rsa\"] == null" &&
	echo "/ipns/$long" >>"$IPFS_PATH/denylists/own.deny" && wait_for followed_is "$long" ".State == \"denied\"" &&
	ipfs name stat | grep "^Warning: 1 followed name on a denylist" && kill_daemon
'

test_expect_success "under custom routing, a name found under get-ipns goes to put-ipns" '
	start_router mirror && init_node custom && route_all mirror && route get-ipns publisher &&
	add_router mirror "$(http_router mirror)" && add_router publisher "$(http_router publisher)" && launch_daemon &&
	ipfs name follow add "$long" && wait_for stored_is mirror "$long" ".Value == \"$other\"" && kill_daemon
'

test_done
