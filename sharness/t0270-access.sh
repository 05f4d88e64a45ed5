#!/usr/bin/env bash

test_description="No added route gives a token more than its prefix gave it on stock"

. "$(dirname "$0")/lib/test-lib.sh"

# answers STATUS TOKEN ROUTE...: each route gives the token that status.
answers() {
	local route status
	for route in "${@:3}"; do
		status=$(curl -sS -o reply -w '%{http_code}' -X POST -H "Authorization: Bearer $2" \
			"http://127.0.0.1:$(cut -d/ -f5 node/api)/api/v0/$route")
		[ "$status" = "$1" ] || { echo "$route: $status $(cat reply)" && return 1; }
	done
}

test_expect_success "start a node with tokens for single prefixes" '
	start_swarm -servers 3 && init_node && join_swarm &&
	cid=$(echo private | ipfs add -Q) &&
	edit_config ".API.Authorizations = ({
		all: [\"\"], routing: [\"/routing\"], migrate: [\"/routing/migrate\"], relist: [\"/routing/rel\"],
		reader: [\"/routing\", \"/config/show\"], writer: [\"/routing\", \"/config\"],
		provide: [\"/provide\"], stat: [\"/provide/stat\"], status: [\"/provide/status\"], name: [\"/name\"],
		follow: [\"/name/follow\"], namef: [\"/name/f\"]
	} | with_entries(.value = {AuthSecret: .key, AllowedPaths: (.value | map(\"/api/v0\" + .))}))" &&
	launch_daemon && cp node/config before
'

test_expect_success "a token for routing neither writes nor reads the config" '
	answers 403 routing "routing/migrate?expand=true&write=true" routing/migrate "routing/migrate?revert=true" \
		routing/migrate/argument routing/check routing/tree &&
	grep /api/v0/config reply &&
	answers 403 migrate "routing/migrate?expand=true&write=true" &&
	test_must_fail ipfs --api "$(cat node/api)" --api-auth routing routing tree 2>err && grep "access denied" err &&
	test_cmp before node/config &&
	answers 200 routing routing/stat routing/schema
'

test_expect_success "routing relist needs the right to routing reprovide" '
	answers 403 relist routing/relist && grep routing/reprovide reply &&
	answers 500 routing routing/relist && grep "no ipni router" reply
'

test_expect_success "the right to config show reads it, and no more" '
	answers 200 reader routing/check routing/tree &&
	answers 403 reader "routing/migrate?expand=true&write=true" &&
	test_cmp before node/config
'

test_expect_success "a token for provide/stat does not learn what the node stores" '
	answers 200 stat provide/stat &&
	answers 403 stat "provide/status?arg=$cid" &&
	answers 200 status "provide/status?arg=$cid" &&
	answers 200 provide "provide/status?arg=$cid" "provide/wait?arg=$cid" &&
	answers 200 name name/stat
'

test_expect_success "a token that names a new command has its subcommands too" '
	answers 200 follow name/follow/ls && answers 403 namef name/follow/ls
'

test_expect_success "as in Kubo, a change of the tokens waits for a restart" '
	ipfs --api-auth all config --json API.Authorizations "{}" &&
	answers 403 routing routing/tree
'

test_expect_success "an unrestricted token, and one with the right to config, keep every route" '
	answers 200 all routing/check routing/tree routing/migrate routing/stat "provide/status?arg=$cid" &&
	answers 200 writer "routing/migrate?expand=true&write=true" &&
	jq -e ".Routing.Type == \"custom\"" node/config
'

test_done
