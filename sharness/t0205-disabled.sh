#!/usr/bin/env bash

test_description="With the plugin disabled the binary is stock Kubo"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "Herald names itself, creates no keystore of stock's, and deletes an old Kubo's" '
	start_swarm -servers 5 && init_node && join_swarm &&
	ipfs diag datastore put /provider/keystore/old/1 key &&
	GOLOG_LOG_LEVEL=herald=info launch_daemon && wait_for grep -q "deleted 1 entries" node.log &&
	swarm wait "$(put_block herald)" &&
	grep "^Herald version: " node.log && ipfs version --all >version && ! grep daemon version &&
	curl -fsS "http://127.0.0.1:$(cut -d/ -f5 node/api)/debug/metrics/prometheus" | grep "^herald_build_info{.*} 1" &&
	ipfs provide stat --enc=json | jq -c "[paths]" >herald.fields &&
	ipfs provide stat --all | cut -d: -f1 >herald.labels &&
	kill_daemon &&
	test ! -e node/provider-keystore &&
	test "$(ipfs diag datastore count /provider/keystore/old)" = 0
'

test_expect_success "help is stock once the plugin is disabled" '
	ipfs routing reprovide --help >help && ! grep "legacy provider only" help &&
	set_plugin off &&
	ipfs routing reprovide --help | grep "legacy provider only" &&
	on elsewhere ipfs --repo-dir "$WORK_DIR/node" routing reprovide --help | grep "legacy provider only"
'

test_expect_success "stock sweeps, and ignores our settings" '
	edit_config ".Plugins.Plugins.herald.Config.Nonsense = 1" &&
	launch_daemon &&
	test_must_fail ipfs routing reprovide 2>err && grep "not available with the sweep provider" err &&
	swarm wait -coverage 0 "$(put_block stock)"
'

test_expect_success "our CLI says that this daemon is not Herald" '
	set_plugin on &&
	ipfs version --all | grep "daemon is not Herald" &&
	for command in "provide wait" "provide stat --map" "stats provide --router=wan" "routing stat" "name stat" \
		"provide once --router=wan $(put_block once)"; do
		test_must_fail ipfs $command 2>err && grep "daemon is not Herald" err || return
	done &&
	ipfs provide stat && set_plugin off
'

test_expect_success "our stats have the fields and labels of stock's" '
	ipfs provide stat --enc=json | jq -c "[paths]" >stock.fields &&
	ipfs provide stat --all | cut -d: -f1 >stock.labels &&
	test_cmp stock.fields herald.fields &&
	test_cmp stock.labels herald.labels
'

# Reading the keystore rotates its log files, so its keys are counted instead.
keystore_keys() { ipfs diag datastore count /provider/keystore/0 && ipfs diag datastore count /provider/keystore/1; }

test_expect_success "Herald leaves stock's keystore its keys, with Interval=0 too" '
	kill_daemon && keystore_keys >before && grep -v "^0$" before &&
	edit_config "del(.Plugins.Plugins.herald)" &&
	launch_daemon && kill_daemon &&
	edit_config ".Provide.Enabled = true | .Provide.DHT.Interval = \"0\"" &&
	launch_daemon && kill_daemon &&
	keystore_keys >after && test_cmp before after
'

test_done
