# shellcheck shell=bash
# Sourced by every test script, after it sets test_description.

# shellcheck source=nodes.sh
. "$(dirname "${BASH_SOURCE[0]}")/nodes.sh"

for binary in ipfs swarm; do
	if [ ! -x "${HERALD_BIN:-$PROJECT_DIR/bin}/$binary" ]; then
		echo "bin/$binary is missing: run make bin/ipfs bin/swarm" >&2
		exit 1
	fi
done
"$PROJECT_DIR/scripts/check-test-tools.sh" || exit 1

SHARNESS_TEST_DIRECTORY=$PROJECT_DIR/sharness
# keep_port: the running node listens on the same port at its next start. A new one would have all keys sent again.
keep_port() { edit_config --arg addr "$(ipfs swarm addrs local | grep -m 1 ^/ip4/127.0.0.1/tcp/)" '.Addresses.Swarm = [$addr]'; }

SHARNESS_TEST_EXTENSION="sh"
# shellcheck source=/dev/null
. "${SHARNESS_LIB:-/usr/share/sharness/sharness.sh}"

WORK_DIR=$PWD
use_node node
use_swarm swarm

# Takes over sharness's exit handler, which reads the status from $?.
finish() {
	local status=$?
	stop_all
	(exit "$status")
	die
}
trap finish EXIT
trap 'exit 1' INT TERM
