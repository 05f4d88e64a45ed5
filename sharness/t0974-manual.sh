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
	dag_cids "$(ipfs add -r -Q --only-hash docs)" | swarm placement | jq -e ".Missing == 0" &&
	grep "would get it" pasted.log && shut_down
'

test_expect_success "the path from installing to a checked CID is short, and names this release" '
	version=$(ipfs version --all | sed -n "s/^Herald version: //p") && page=$PROJECT_DIR/docs/getting-started.md &&
	test "$(wc -w <"$page")" -lt 1500 && grep "herald_v${version}_" "$page" && grep "^| $version | v$(ipfs version -n) " docs/upgrading.md
'

# make_archive VERSION: it holds a script that runs the binary, which is too large to pack quickly.
make_archive() {
	mkdir -p packed/herald && printf '#!/bin/sh\nexec "%s" "$@"\n' "$(command -v ipfs)" >packed/herald/ipfs &&
		tar -C packed -czf "herald_v$1_linux-amd64.tar.gz" herald && shasum -a 256 herald_v* >SHA256SUMS
}

test_expect_success "Getting started works when pasted as one block" '
	rm -r "$HOME/.local" && make_archive "$version" && init_node newcomer && join_swarm && code_of docs/getting-started.md | with_daemon &&
	grep "^Herald version" pasted.log && grep "would get it" pasted.log && cid=$(ipfs add -Q hello.txt) && export cid
'

test_expect_success "so do the pages on checking and troubleshooting" '
	code_of docs/check.md | paste_code && code_of docs/troubleshooting.md | paste_code
'

test_expect_success "troubleshooting names every log subsystem of ours, and every cause that the check knows" '
	ipfs log ls | grep "^herald" | sort >expected && sed -n "s/^| .\(herald[a-z/]*\). |.*/\1/p" docs/troubleshooting.md | sort >actual &&
	test_cmp expected actual && grep -rhoE "Kind: \"[a-z-]+\"" "$PROJECT_DIR"/plugin/internal/{,cli/}check | cut -d\" -f2 | sort -u >expected &&
	sed -n "/^| Kind /,/^$/p" docs/troubleshooting.md | cut -d"|" -f2 | grep -oE "\b[a-z-]+" | sort >actual && test_cmp expected actual
'

test_expect_success "the steps of an upgrade, and of going back to stock" '
	code_of docs/upgrading.md | paste_code && wait_for test ! -e "$IPFS_PATH/api"
'

test_done
