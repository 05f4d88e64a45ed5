#!/usr/bin/env bash

test_description="Removing files publishes fewer keys again than it removes"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/ipni.sh"

covered_cids() { if [ "$strategy" = all ]; then ipfs refs local; else pinned_cids; fi; }

lists_them() { ipfs provide wait && covered_cids >cids && wait_for indexer_lists cids; }

for strategy in pinned all; do
	test_expect_success "under $strategy, after plain adds" '
		start_indexer "$strategy-indexer" && init_node "$strategy" && use_ipni "{\"FlushInterval\": \"1m\"}" &&
		ipfs config Provide.Strategy "$strategy" && launch_daemon &&
		for i in 1 2 3 4 5 6; do add_blocks 500 "file$i" || return; done >roots && lists_them &&
		entries=$(indexer_figure Entries) &&
		ipfs pin rm "$(sed -n 3p roots)" && ipfs repo gc >/dev/null && ipfs routing reprovide && lists_them &&
		indexer_is ".Returned == 0 and .Entries - $entries <= 500" && kill_daemon
	'
done

test_done
