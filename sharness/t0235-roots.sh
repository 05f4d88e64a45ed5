#!/usr/bin/env bash

test_description="New roots pass a backlog, and --fast-provide-dag loses no key"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "with --fast-provide-dag, --fast-provide-wait still needs receipts" '
	start_swarm -servers 5 && init_node &&
	edit_config ".Provide.Strategy = \"pinned\" | .Provide.DHT.Interval = \"0\" | .Provide.Enabled = true" &&
	start_stranded &&
	echo lonely | test_must_fail ipfs add --fast-provide-dag --fast-provide-wait 2>err && grep "fast-provide: " err
'

test_expect_success "its keys are saved when the command returns" '
	root=$(add_blocks 5000 whole --fast-provide-dag) && kill_daemon KILL &&
	launch_daemon && connect_swarm && dag_cids "$root" | swarm wait
'

# With no reprovides and "pinned", nothing else would announce these.
test_expect_success "every root that a command pins is announced" '
	echo a >a && echo b >b && echo c >c &&
	ipfs add -q a b c >roots &&
	echo "{\"d\": 1}" | ipfs dag put --pin >>roots &&
	echo e | ipfs block put --pin >>roots &&
	swarm wait <roots
'

test_expect_success "they go ahead of a backlog" '
	kill_daemon && join_swarm &&
	edit_config ".Provide.Strategy = \"all\" | .Plugins.Plugins.herald.Config.MaxUploadBytesPerSecond = 20000" &&
	launch_daemon && add_blocks 20000 backlog &&
	echo f >f && echo g >g && echo h >h &&
	ipfs add -q f g h >roots &&
	echo "{\"i\": 1}" | ipfs dag put --pin >>roots &&
	echo j | ipfs block put --pin >>roots &&
	swarm wait <roots && stat_is ".queues.pending_key_provides > 0"
'

test_done
