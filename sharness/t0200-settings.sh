#!/usr/bin/env bash

test_description="Bad settings stop the daemon, and never ipfs config"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

own=Plugins.Plugins.herald.Config

# refused TEXT: the daemon exits with TEXT, before it listens.
refused() {
	test_expect_code 1 timeout 30 ipfs daemon >out 2>err &&
		grep -F "$1" err && ! grep -e "listening" -e "goroutine " out err
}

test_expect_success "a mistyped key is refused, with a suggestion" '
	init_node &&
	ipfs config --json $own.MaxDialPerSecond 10 &&
	refused "$own.MaxDialPerSecond: unknown setting; did you mean MaxDialsPerSecond?"
'

test_expect_success "offline commands still work, and ipfs config mends it" '
	put_block offline &&
	ipfs config --json $own.MaxDialPerSecond null &&
	ipfs config --json $own.MaxDialsPerSecond 10 &&
	launch_daemon && kill_daemon
'

test_expect_success "a number given as text is refused" '
	ipfs config $own.MaxUploadBytesPerSecond 1000 &&
	refused "must be a number" &&
	ipfs config --json $own.MaxUploadBytesPerSecond 1000
'

test_expect_success "more dedicated workers than workers are refused" '
	ipfs config --json Provide.DHT.MaxWorkers 2 &&
	refused "Provide.DHT.MaxWorkers"
'

test_expect_success "the legacy provider says which settings it does not use" '
	ipfs config --json Provide.DHT.SweepEnabled false &&
	launch_daemon && kill_daemon &&
	grep "MaxDialsPerSecond has no effect" node.log
'

test_done
