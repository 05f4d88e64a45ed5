#!/usr/bin/env bash

test_description="Bad settings stop the daemon, and never ipfs config"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

own=Plugins.Plugins.herald.Config

# refused TEXT: the daemon exits with TEXT, before it listens, and routing check fails too.
refused() {
	test_expect_code 1 ipfs routing check &&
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

test_expect_success "settings given without --json are converted" '
	ipfs config $own.MaxUploadBytesPerSecond 1000 && ipfs config $own.batchipns false &&
	ipfs config Plugins.Plugins.herald.Disabled false &&
	json_is ". == {MaxDialPerSecond: null, MaxDialsPerSecond: 10, MaxUploadBytesPerSecond: 1000, batchipns: false}" ipfs config $own &&
	ipfs routing check
'

test_expect_success "a bad value gets a warning when it is set, and a refusal that starts with its cause" '
	ipfs config $own.MaxUploadBytesPerSecond fast 2>warned && grep "will refuse to start" warned &&
	refused "must be a number" && head -n 1 err | grep "^Error: $own.MaxUploadBytesPerSecond: must be" &&
	launch_daemon --offline && kill_daemon &&
	ipfs config $own.MaxUploadBytesPerSecond 1000
'

test_expect_success "a plugin name with a capital gets a warning" '
	ipfs config --json Plugins.Plugins.Herald.Disabled true 2>warned && grep "warning: Plugins.Plugins.Herald" warned &&
	ipfs routing check | grep "warning: Plugins.Plugins.Herald" &&
	edit_config "del(.Plugins.Plugins.Herald)"
'

test_expect_success "a republish period out of range is refused" '
	ipfs config Ipns.RepublishPeriod 10s && refused "Error: Ipns.RepublishPeriod" &&
	ipfs config Ipns.RepublishPeriod ""
'

test_expect_success "dedicated workers that are not set shrink to fit" '
	ipfs config --json Provide.DHT.MaxWorkers 2 &&
	launch_daemon --routing=none && kill_daemon &&
	launch_daemon && stat_is ".workers | .max == 2 and .dedicated_periodic == 1 and .dedicated_burst == 1" && kill_daemon
'

test_expect_success "those that are set are refused, but only where stock refuses them" '
	ipfs config --json Provide.DHT.DedicatedBurstWorkers 3 &&
	refused "Provide.DHT.MaxWorkers" &&
	launch_daemon --routing=none && kill_daemon
'

test_expect_success "the legacy provider says which settings it does not use" '
	ipfs config --json Provide.DHT.SweepEnabled false && ipfs config $own.StockLookups true &&
	launch_daemon && kill_daemon &&
	grep "MaxDialsPerSecond has no effect" node.log
'

test_expect_success "a failure that no check foresees also starts with its cause" '
	ipfs config --json Provide.DHT.SweepEnabled true && ipfs config --json Provide.DHT.DedicatedBurstWorkers 1 &&
	ipfs diag datastore put /herald/provider/version 999 &&
	test_expect_code 1 timeout 30 ipfs daemon 2>err && head -n 1 err | grep "cannot start: the provider.s store has format version 999"
'

test_done
