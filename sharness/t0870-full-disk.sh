#!/usr/bin/env bash

test_description="A full disk gives a clear error, and the provider recovers"

# The disk is a tmpfs in a mount namespace of this script's own, so it goes when the script does.
if [ -z "${HERALD_OWN_MOUNTS:-}" ] && unshare --mount true 2>/dev/null; then
	HERALD_OWN_MOUNTS=1 exec unshare --mount bash "$0" "$@"
fi

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/faults.sh"

DISK=$WORK_DIR/disk
if [ -n "${HERALD_OWN_MOUNTS:-}" ] && mkdir "$DISK" && mount -t tmpfs -o size=32m tmpfs "$DISK"; then
	test_set_prereq TMPFS
	cleanup 'stop_all && umount --lazy "$DISK"'
fi

fill_disk() { ! head -c 33M /dev/zero >"$DISK/filler"; }

# Only leveldb, which holds the provider's store, is on the small disk.
test_expect_success TMPFS "start a node with its datastore on a small disk" '
	start_swarm -servers 8 -discard && init_leveldb_node node && join_swarm &&
	edit_config ".Provide.Strategy = \"roots\"" &&
	mv node/datastore "$DISK" && ln -s "$DISK/datastore" node/datastore &&
	launch_daemon && ipfs provide wait --timeout=60s &&
	root=$(add_blocks 300 full --pin=false) && dag_cids "$root" >cids
'

test_expect_success TMPFS "provide once fails and names the cause" '
	fill_disk &&
	test_must_fail ipfs provide once -r "$root" 2>err && cat err &&
	grep "could not save the provide queue.*no space left on device" err
'

test_expect_success TMPFS "so do provide stat, provide wait and the log" '
	wait_for json_is "any(.Problems[]?; .Kind == \"store\" and (.Message | test(\"no space left\")))" ipfs provide stat --enc=json &&
	test_must_fail ipfs provide wait --timeout=5s 2>err && grep "no space left on device" err &&
	grep "cannot use its datastore.*no space left on device" node.log
'

test_expect_success TMPFS "with room again, it recovers" '
	rm "$DISK/filler" &&
	wait_for json_is ".Problems == null" ipfs provide stat --enc=json &&
	all_delivered cids && ipfs pin add "$root"
'

test_expect_success TMPFS "what was stored before and after is sound" '
	kill_daemon KILL && launch_daemon &&
	ipfs provide wait -r --timeout=60s "$root" | grep "^$(wc -l <cids) CIDs announced to wan$" &&
	ipfs pin ls "$root" && ! grep damaged node.log
'

test_done
