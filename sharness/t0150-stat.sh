#!/usr/bin/env bash

test_description="provide stat keeps stock's flags, layout and JSON fields, with true values"

. "$(dirname "$0")/lib/test-lib.sh"

# Reduces each line to its indentation and labels.
layout() {
	ipfs "$@" >output &&
		test -s output &&
		sed -E 's/^( *[A-Za-z][A-Za-z ()\/]*):.*/\1/' output
}

# The same for two columns, whose widths depend on the values.
compact_layout() {
	ipfs provide stat --all --compact >output &&
		grep -oE '[A-Z][A-Za-z/()]*( [A-Za-z/()]+)*:' output
}

json_fields() {
	ipfs "$@" --enc=json >output &&
		jq -r 'paths as $p | "\($p | join(".")) \(getpath($p) | type)"' output | sort
}

# same_as_stock COMMAND...
same_as_stock() {
	on stock "$@" >expected && on herald "$@" >actual && test_cmp expected actual
}

# covers_stock COMMAND...: Herald may add lines.
covers_stock() {
	on stock "$@" >expected && on herald "$@" >actual &&
		test -s expected &&
		comm -23 expected actual >lost &&
		test_must_be_empty lost
}

flags_of() { ipfs commands --flags | grep "^ipfs $* -" | sort; }

start_node() {
	init_node "$1" && join_swarm && set_plugin "$2" && launch_daemon &&
		wait_for stat_is '.connectivity.status == "online"' &&
		root=$(add_blocks 300 "$1") &&
		dag_cids "$root" >cids &&
		swarm wait -coverage 0 <cids &&
		wait_for stat_is '.queues.pending_key_provides == 0 and .workers.active == 0'
}

test_expect_success "start a stock node and a Herald node among 12 servers" '
	start_swarm -servers 12 &&
	start_node stock off &&
	start_node herald on
'

for flag in "" --all --connectivity --network --schedule --timings --workers --operations --queues --lan; do
	test_expect_success "provide stat $flag has stock's layout" '
		same_as_stock layout provide stat $flag
	'
done

test_expect_success "so has --all --compact" '
	same_as_stock compact_layout
'

test_expect_success "--compact still needs --all" '
	test_must_fail ipfs provide stat --compact 2>err &&
	grep -- --all err
'

for command in "provide stat" "stats provide" "stats reprovide"; do
	test_expect_success "$command has stock's flags and JSON fields" '
		covers_stock flags_of $command &&
		covers_stock json_fields $command
	'
done

test_expect_success "the counts are those of the servers" '
	swarm report -provider "$(peer_id)" >report &&
	stat_is ".operations.past.keys_provided == $(jq .Keys report)" &&
	stat_is ".operations.past.records_provided == $(jq .Records report)" &&
	stat_is ".network.avg_holders == 12 and .network.replication_factor == 20" &&
	stat_is ".schedule.keys == $(ipfs refs local | wc -l)"
'

test_done
