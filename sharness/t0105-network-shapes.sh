#!/usr/bin/env bash

test_description="Placement in tiny and lopsided networks"

. "$(dirname "$0")/lib/test-lib.sh"

shape=0
for flags in "-servers 1" "-servers 19" "-servers 21" "-servers 40 -id-prefix 101101"; do
	shape=$((shape + 1))
	test_expect_success "every record is in its place with $flags" '
		start_swarm "swarm$shape" $flags &&
		init_node "node$shape" && join_swarm && launch_daemon &&
		root=$(add_blocks 300 shape) &&
		dag_cids "$root" | swarm wait &&
		kill_daemon && stop_swarm
	'
done

test_done
