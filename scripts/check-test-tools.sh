#!/usr/bin/env bash
# Fails, naming the command that mends it, if the end-to-end tests lack a tool.
set -eu

missing=()
[ -r "${SHARNESS_LIB:-/usr/share/sharness/sharness.sh}" ] || missing+=(sharness)
command -v prove >/dev/null || missing+=(perl)
command -v jq >/dev/null || missing+=(jq)
command -v curl >/dev/null || missing+=(curl)
[ ${#missing[@]} -eq 0 ] && exit 0

cat >&2 <<END
The tests need: ${missing[*]}. On Debian or Ubuntu:

    sudo apt-get install ${missing[*]}

Elsewhere, set SHARNESS_LIB to the sharness.sh of https://github.com/felipec/sharness.
END
exit 1
