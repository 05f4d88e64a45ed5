#!/usr/bin/env bash
# Runs the suites of make test-compat. Arguments go to kubo-suite.sh. A part that
# this machine cannot run is named at the end; with COMPAT_STRICT set, that is a failure.
set -uo pipefail
cd "$(dirname "$0")/.." || exit

tools=${COMPAT_TOOLS:-$PWD/.tools}
scripts=(compat/t1020-differential.sh)
not_run=()
status=0

no_namespace="this machine gives no network namespace (Linux, unshare, ip, and root or user namespaces)"
compat/isolate.sh true 2>/dev/null && no_namespace=

compat/install.sh
case $? in
0)
	scripts+=(compat/t1000-js.sh)
	if [ -n "$no_namespace" ]; then
		not_run+=("the Rust servers: $no_namespace")
	elif ! env "$tools"/peers/node_modules/homestar-linux-*/bin/homestar --version >/dev/null 2>&1; then
		not_run+=("the Rust servers: their program does not run on this machine")
	else
		scripts+=(compat/t1010-rust.sh)
	fi
	;;
3) not_run+=("the JS and Rust servers: Node.js is missing or too old") ;;
*) not_run+=("the JS and Rust servers: their installation failed") && status=1 ;;
esac

# Kubo's tests mostly wait, so they run beside the scripts.
if [ -n "$no_namespace" ]; then
	not_run+=("Kubo's tests: $no_namespace")
else
	report=$(mktemp)
	compat/kubo-suite.sh "$@" >"$report" 2>&1 &
	suite=$!
	trap 'kill "$suite" 2>/dev/null; rm -f "$report"' EXIT
fi

WAIT_SECONDS=${WAIT_SECONDS:-120} prove --timer --failures --comments --exec bash "${scripts[@]}" || status=1

if [ -z "$no_namespace" ]; then
	printf "\nKubo's own tests:\n"
	wait "$suite" || status=1
	cat "$report"
fi

for part in "${not_run[@]}"; do
	echo "NOT RUN: $part"
	[ -z "${COMPAT_STRICT-}" ] || status=1
done
exit $status
