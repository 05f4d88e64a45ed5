#!/usr/bin/env bash

test_description="rust-libp2p servers hold our records"

[ -n "${ISOLATED-}" ] || exec "$(dirname "$0")/isolate.sh" bash "$0" "$@"

. "$(dirname "$0")/../sharness/lib/test-lib.sh"
. "$PROJECT_DIR/compat/lib.sh"

# A server allows 32 streams of a connection, and misses the close of some.
test_expect_success "after many small adds over TCP, all 5 servers hold every key" '
	start_rust 5 && start_client small rust.peers && connect_to rust.peers &&
	for number in $(test_seq 1 45); do
		root=$(add_blocks 10 "small $number") && ipfs provide wait -q --timeout=2m -r "$root" && dag_cids "$root" || return
	done >cids &&
	rust_hold cids
'

# A server leaves the asker out of its reply.
test_expect_success "status --verify does not count them as lacking the record" '
	ipfs provide status --verify "$root" >out && cat out && grep "  cannot tell$" out &&
	json_is ".Destinations[0] | .State == \"provided\" and (.Verified | .Unknown == 5 and .Asked == 5)" \
		ipfs provide status --verify --enc=json "$root"
'

test_expect_success "another node fetches the content through them" '
	init_node reader && edit_config --slurpfile from small/config ".Bootstrap = \$from[0].Bootstrap" && launch_daemon &&
	wait_for ipfs cat --timeout=2m "$root" >fetched && blocks_data 10 "small 45" >expected && test_cmp expected fetched
'

test_expect_success "a large add reaches all 5, and no stream is reset" '
	on small kill_daemon && start_rust 5 && start_client large rust.peers && connect_to rust.peers &&
	add_blocks 2400 large && ipfs provide wait --timeout=3m && wait_for rust_received 2400 &&
	curl -fsS "http://127.0.0.1:$(cut -d/ -f5 "$IPFS_PATH/api")/debug/metrics/prometheus" >metrics &&
	! grep "^herald_provider_failures_total.cause=.reset.* [1-9]" metrics
'

# A server stores 1,024 keys, drops the rest in silence, and still answers.
test_expect_success "among Go servers, each key has 20 true holders though the Rust servers are full" '
	start_rust 5 && start_swarm -servers 20 && swarm servers | cut -f 3 -d " " >go.peers &&
	start_client mixed rust.peers go.peers && connect_to rust.peers go.peers &&
	root=$(add_blocks 2400 mixed) && dag_cids "$root" >cids && ipfs provide wait --timeout=3m -r "$root" &&
	holders "$(peer_id)" $(cat rust.peers go.peers) <cids >held &&
	awk "\$2 < 20" held >short && wc -l <short && ! test -s short
'

test_done
