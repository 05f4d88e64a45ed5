# shellcheck shell=bash
# Helpers for tests of the Routing section. Source it before test-lib.sh.

SAMPLES=$(cd "$(dirname "${BASH_SOURCE[0]}")/../../configschema/testdata" && pwd)

# use_sample NAME [JQ FILTER]: makes a sample, changed by the filter, the node's Routing section.
use_sample() { edit_config --slurpfile sample "$SAMPLES/$1.json" ".Routing = (\$sample[0] | ${2:-.})"; }

# config_is FILTER: succeeds if the jq filter holds for the config file.
config_is() { jq -e "$1" "$IPFS_PATH/config" >/dev/null; }

# has_all FILE TEXT...: the file has each text, and no stack trace.
has_all() {
	local text
	for text in "${@:2}"; do
		grep -qF -- "$text" "$1" || { echo "no '$text' in:" && cat "$1" && return 1; }
	done
	! grep -e "goroutine " -e "panic" "$1"
}

# daemon_refuses [FLAGS]: the daemon exits before Kubo starts it. Its error is in the file err.
daemon_refuses() { test_expect_code 1 timeout 30 ipfs daemon "$@" >out 2>err && ! grep "Initializing daemon" out; }
