#!/usr/bin/env bash

test_description="The binary is Kubo with the plugin, and stock Kubo without it"

. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "it is the Kubo that go.mod requires" '
	grep "github.com/ipfs/kubo v$(ipfs version --number)\$" "$PROJECT_DIR/go.mod"
'

test_expect_success "offline commands work on the default datastore" '
	init_node node default-datastore &&
	echo hello >expected &&
	cid=$(ipfs add -Q expected) &&
	ipfs cat "$cid" >actual &&
	test_cmp expected actual
'

test_expect_success "the plugin's settings are checked" '
	edit_config ".Plugins.Plugins.herald.Config.NoSuchSetting = 1" &&
	test_expect_code 1 timeout 60 ipfs daemon >out 2>&1 &&
	grep NoSuchSetting out
'

test_expect_success "a bad setting leaves ipfs config usable" '
	ipfs config Addresses.API
'

test_expect_success "with the plugin disabled, its settings are ignored and stock's sweep provides" '
	start_swarm -servers 10 &&
	join_swarm && set_plugin off && launch_daemon &&
	wait_for stat_is ".connectivity.status == \"online\"" &&
	root=$(add_blocks 50 stock) &&
	dag_cids "$root" | swarm wait &&
	kill_daemon &&
	test -d "$IPFS_PATH/provider-keystore"
'

test_expect_success "with the plugin enabled, stock's sweep is not built" '
	init_node herald && join_swarm && launch_daemon &&
	root=$(add_blocks 50 herald) &&
	dag_cids "$root" | swarm wait &&
	kill_daemon &&
	test ! -e "$IPFS_PATH/provider-keystore"
'

test_done
