#!/usr/bin/env bash

test_description="What succeeds on stock succeeds with the plugin, and what should be findable is"

. "$(dirname "$0")/../sharness/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/routers.sh"
. "$PROJECT_DIR/compat/differential.sh"

test_expect_success "the servers start" '
	start_swarm -servers 25 && start_router stock-router && start_router herald-router
'

for seed in ${DIFF_SEEDS:-0 1 2 3 4}; do
	test_expect_success "seed $seed" 'start_pair "$seed" && run_steps "${DIFF_STEPS:-16}" && check_findable'
done

# The reader is a stock DHT server, so the sweep opens and closes connections to it too.
test_expect_success "a stock reader joins" '
	on stock kill_daemon && on herald kill_daemon &&
	init_node reader && set_plugin off && join_swarm && ROUTING=dhtserver && set_routing dhtserver && start_node
'

has_swept() { json_is ".Records >= $1" swarm report -provider "$(peer_id)"; }
finds() { ipfs routing findprovs --timeout=1m -n 1 "$1" | grep -qx "$2"; }

for state in off on; do
	test_expect_success "plugin $state: during sweeps, the reader finds, resolves and downloads, and the node finds the reader's content" '
		offered=$(on reader add_blocks 20 "reader $state" --fast-provide-wait) &&
		init_node "sweeper-$state" && set_plugin $state && join_swarm && edit_config ".Provide.DHT.Interval = \"15s\"" &&
		root=$(add_blocks 300 "sweep $state") && blocks_data 300 "sweep $state" >expected && id=$(peer_id) &&
		start_node && ipfs routing provide "$root" && ipfs name publish "$root" && wait_for has_swept 1000 &&
		for cid in "$root" $(ipfs refs "$root" | head -n 2); do on reader wait_for finds "$cid" "$id" || return; done &&
		on reader ipfs cat --timeout=2m "/ipns/$id" >actual && test_cmp expected actual &&
		finds "$offered" "$(on reader peer_id)" && ipfs cat --timeout=2m "$offered" >actual &&
		blocks_data 20 "reader $state" >expected && test_cmp expected actual && kill_daemon
	'
done

test_done
