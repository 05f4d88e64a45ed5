#!/usr/bin/env bash

test_description="Health checks and pins do not wait for the provider"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/test-lib.sh"

api() { curl -fsSN -X POST "http://127.0.0.1:$(cut -d/ -f5 "$IPFS_PATH/api")/api/v0/$1"; }

# The router answers nothing while this script runs, so whatever returns has not waited for it.
test_expect_success "every worker is stuck, with a backlog behind it" '
	start_router stuck && behave stuck delay=1h && init_node && route_all stuck &&
	add_router stuck "$(http_router stuck "{\"Timeout\": \"1h\"}")" &&
	edit_config ".Provide.Strategy = \"pinned\" | .Import.FastProvideDAG = true" && launch_daemon &&
	add_blocks 10000 backlog && wait_for ledger_is stuck ".Requests > 0" &&
	stat_is ".queues.pending_key_provides >= 10000"
'

test_expect_success "diag healthy answers" 'ipfs diag healthy'

test_expect_success "pin add --progress counts every block, and ends with the pin" '
	root=$(add_blocks 2000 pinned --pin=false) && api "pin/add?progress=true&arg=$root" >reply &&
	json_is ".[-1].Pins == [\"$root\"] and (.[:-1] | map(.Progress // 0) | . == sort and max >= 2000)" jq -s . reply
'

has_lines() { test "$(wc -l <"$1")" -ge "$2"; }
is_pinned() { ipfs pin ls --type=recursive "$1" >/dev/null 2>&1; }

test_expect_success "it goes on reporting once the pin is made, and counts the blocks that Herald reads" '
	root=$(add_blocks 400 waiting --pin=false) &&
	background pin api "pin/add?progress=true&fast-provide-wait=true&arg=$root" && wait_for is_pinned "$root" &&
	wait_for has_lines pin.log "$(($(wc -l <pin.log) + 4))" && is_running pin &&
	wait_for json_is "map(.Progress // 0) | max > 404" jq -s . pin.log && ! grep Pins pin.log && ipfs diag healthy
'

test_expect_success "the daemon stops" 'kill_daemon INT'

test_done
