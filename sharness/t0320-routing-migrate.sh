#!/usr/bin/env bash

test_description="ipfs routing migrate mends, expands and reverts a config"

. "$(dirname "$0")/lib/routers.sh" # first, so that use_sample is config.sh's
. "$(dirname "$0")/lib/config.sh"
. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "a new repo has nothing to migrate" '
	init_node && ipfs routing migrate --write >out && has_all out "Nothing to migrate" &&
	test_must_fail ipfs routing migrate --revert 2>err && has_all err "nothing to revert"
'

test_expect_success "the diff changes nothing, and shows no private key" '
	use_sample old-reframe &&
	edit_config ".Reprovider = {Interval: \"12h\", Strategy: \"flat\"} | .Mine = {z: 1, a: 2}" &&
	chmod 640 node/config && cp node/config original &&
	ipfs routing migrate >out &&
	has_all out "- Routing.Routers.index.Type: \"reframe\"" "+ Routing.Routers.index.Type: \"http\"" "+ Provide.DHT.Interval: \"12h\"" &&
	ipfs routing migrate --enc=json >>out && ! grep -F "$(jq -r .Identity.PrivKey original)" out &&
	test_cmp original node/config
'

test_expect_success "--write mends it, once" '
	ipfs routing migrate --write && ipfs routing check &&
	config_is ".Provide.Strategy == \"all\" and .Reprovider == null and (.Mine | keys_unsorted) == [\"z\", \"a\"]" &&
	test -n "$(find node/config -perm 640)" &&
	cp node/config migrated && ipfs routing migrate --write && test_cmp migrated node/config
'

test_expect_success "--revert restores every byte" '
	ipfs routing migrate --revert && test_cmp original node/config &&
	test_must_fail ipfs routing migrate --revert
'

test_expect_success "a byte order mark, on which Kubo runs no command, is mended" '
	{ printf "\357\273\277" && cat migrated; } >node/config &&
	test_must_fail ipfs id 2>err && has_all err "byte order mark" &&
	ipfs routing migrate --write && test_cmp migrated node/config
'

test_expect_success "migrate and check report a Provide section that Kubo refuses" '
	edit_config ".Provide.DHT = {} | .Reprovider = {Interval: \"72h\"}" &&
	ipfs routing migrate --write >out && has_all out "Left to mend by hand" "error: Provide" "Provide.DHT.Interval (72h" &&
	test_expect_code 1 ipfs routing check >out && has_all out "Provide.DHT.Interval (72h" &&
	test_expect_code 1 ipfs routing check node/config >out && has_all out "Provide.DHT.Interval (72h" &&
	daemon_refuses && has_all err "Provide.DHT.Interval (72h" &&
	ipfs config Provide.DHT.Interval 12h && ipfs routing check
'

test_expect_success "an expanded node provides as the built-in one does" '
	start_swarm -servers 5 && init_node expanded && join_swarm &&
	ipfs routing migrate --expand --write >out && has_all out "+ Routing.Type: \"custom\"" &&
	json_is ".Problems == []" ipfs routing check --enc=json &&
	ipfs routing migrate --expand --write >out && has_all out "Nothing to migrate" &&
	launch_daemon && swarm wait "$(put_block expanded)"
'

test_expect_success "--revert keeps later changes elsewhere, and the daemon does not undo it" '
	ipfs config Datastore.StorageMax 14GB &&
	ipfs routing migrate --revert && ipfs bootstrap rm all && kill_daemon &&
	config_is ".Datastore.StorageMax == \"14GB\" and .Routing.Routers == null and .Routing.Type != \"custom\""
'

test_expect_success "an expanded node publishes with --allow-delegated, and a publisher added later gets a warning" '
	start_router delegate && init_node delegating && join_swarm &&
	edit_config --arg url "$(url_of delegate)/routing/v1/ipns" ".Routing.Type = \"auto\" | .Ipns.DelegatedPublishers = [\$url]" &&
	ipfs routing migrate --expand --write >out && has_all out "ignores Ipns.DelegatedPublishers" &&
	json_is ".Problems == []" ipfs routing check --enc=json &&
	launch_daemon && block=$(put_block delegated) && swarm wait "$block" &&
	ipfs name publish --allow-delegated --resolve=false "$block" && kill_daemon && ledger_is delegate ".Requests > 0" &&
	edit_config ".Ipns.DelegatedPublishers += [\"http://127.0.0.1:1\"]" &&
	ipfs routing check >out && has_all out "warning: Ipns.DelegatedPublishers[1]"
'

test_done
