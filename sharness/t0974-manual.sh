#!/usr/bin/env bash

test_description="The commands that the README and the manual show work"

. "$(dirname "$0")/lib/pages.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# t0720-install.sh runs make install itself.
INSTALL="mkdir -p ~/.local/bin && ln -sf '$(command -v ipfs)' ~/.local/bin/ipfs"

# with_daemon: paste_code for a block that starts a daemon, which becomes the node's.
with_daemon() {
	local status
	{ echo "trap 'echo \$! >$NODE.pid' EXIT" && cat; } | paste_code "make install" "${INSTALL//&&/;}"
	status=$?
	STARTED_PIDS+=("$(pid_of "$NODE")")
	return $status
}

shut_down() { ipfs shutdown && wait_for test ! -e "$IPFS_PATH/api"; }

test_expect_success "the README's lines work when pasted as one block" '
	start_swarm -servers 5 && init_node readme && join_swarm && cp -R "$PROJECT_DIR/docs" . &&
	code_of README.md | sed -n "/^make install/,\$p" | with_daemon &&
	dag_cids "$(ipfs add -r -Q --only-hash docs)" | swarm placement | jq -e ".Missing == 0" && shut_down
'

test_done
