#!/usr/bin/env bash
# Runs Kubo's own test/cli against bin/ipfs, in a network namespace that has only loopback.
#
#   kubo-suite.sh            the tests of providing, routing, names, config and help
#   kubo-suite.sh --all      every test that needs no public host
#   kubo-suite.sh PATTERN    as for go test -run, with alternatives only within a level
#
# It fails if a test fails that passes on stock and is not in kubo-differences.txt, or if one passes that is.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
work=${COMPAT_TOOLS:-$project/.tools}/kubo-suite
logs=$work/logs

case ${1-} in
"") pattern='Provide|Routing|DHT|^TestName|^TestConfig|^TestDiagDatastore|^TestStats|^TestRPCAuth|^TestIPFSVersion|Help|DocsWidth' ;;
--all) pattern=. ;;
-*) sed -n '2,8s/^# \?//p' "$0" >&2 && exit 2 ;;
*) pattern=$1 ;;
esac
top=${pattern%%/*}

"$project/compat/kubo-build.sh" "$work"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
rm -rf "$logs"
mkdir -p "$logs" "$scratch/bin"
cp "${HERALD_BIN:-$project/bin}/ipfs" "$scratch/bin"

isolated() {
	"$project/compat/isolate.sh" env -i -C "$work/src/cli" PATH="$scratch/bin:$PATH" HOME="$scratch" TMPDIR="$scratch" \
		IPFS_BIN="$scratch/bin/ipfs" IPFS_TELEMETRY=off STOCK="${STOCK-}" "$work/cli.test" "$@" </dev/null
}

# leaves LOG: one line for each test without subtests, and for each parent that failed on its own.
# A test that started and never ended is UNFINISHED.
leaves() {
	awk '$1 == "===" && $2 == "RUN" { names[++n] = $3; state[$3] = "UNFINISHED" }
	$1 == "---" && $2 ~ /^(PASS|FAIL|SKIP):$/ { state[$3] = substr($2, 1, 4) }
	END {
		for (i = 1; i <= n; i++)
			for (p = names[i]; sub(/\/[^\/]*$/, "", p);) {
				parent[p] = 1
				if (state[names[i]] !~ /PASS|SKIP/) explained[p] = 1
			}
		for (i = 1; i <= n; i++) {
			t = names[i]
			if (!parent[t] || (state[t] !~ /PASS|SKIP/ && !explained[t])) print state[t] "\t" t
		}
	}' "$1"
}

# run NAME LOG: runs a top-level test in a process of its own, so that a panic or
# a hang costs no other, and prints its leaves.
run() {
	local status=0 results
	# With test2json, a subtest's result is printed at once and so survives a timeout.
	isolated -test.v=test2json -test.parallel "${PARALLEL:-6}" -test.timeout 15m -test.run "^$1\$${pattern#"$top"}" 2>&1 |
		tr -d '\016\017\026' >"$logs/$2.log" || status=$?
	results=$(leaves "$logs/$2.log")
	echo "$results"
	[ $status = 0 ] || grep -qE '^(FAIL|UNFINISHED)' <<<"$results" || printf 'FAIL\t%s\n' "$1"
}

is_listed() { grep -qxF -- "$1" "$project/compat/kubo-differences.txt"; }
passed_in() { grep -qxF -- "PASS	$1" <<<"$2"; }

# judge NAME: prints a verdict for each leaf. Kubo's tests depend on timing and on
# the machine, so an unlisted failure is tried once more, and then on stock.
judge() {
	local first again="" stock="" state test
	first=$(run "$1" "$1")
	while read -r state test; do
		if [ "$state" = SKIP ]; then
			echo "skipped	$test"
		elif is_listed "$test"; then
			if [ "$state" = PASS ]; then echo "ERROR: listed as a difference, but passes	$test"; else echo "differ as listed	$test"; fi
		elif [ "$state" = PASS ]; then
			echo "pass	$test"
		elif passed_in "$test" "${again:=$(run "$1" "$1.again")}"; then
			echo "pass on a second try	$test"
		elif grep -qxF -e "FAIL	$test" -e "UNFINISHED	$test" <<<"${stock:=$(STOCK=1 run "$1" "$1.stock")}"; then
			echo "fail on stock too	$test"
		else
			echo "ERROR: fails, but not on stock	$test"
		fi
	done <<<"$first"
}

# If STOCK left the plugin on, every failure would be excused. This test passes only without it.
STOCK=1 isolated -test.v -test.run '^TestDiagDatastore$/^provider_keystore_datastores_are_visible' >"$logs/stock.log" 2>&1 || true
if ! grep -q -- '--- PASS: TestDiagDatastore/provider' "$logs/stock.log"; then
	echo "kubo-suite.sh: the tests cannot be run on stock; see $logs/stock.log" >&2 && exit 2
fi

names=$(isolated -test.list "$top")
[ -n "$names" ] || { echo "kubo-suite.sh: no test matches $pattern" >&2 && exit 2; }
for name in $names; do
	began=$SECONDS
	judge "$name" >>"$logs/verdicts"
	echo "$name: $((SECONDS - began)) s"
done

echo
grep -vE '^(pass|skipped)	' "$logs/verdicts" | sed 's/	/: /' || true
echo
cut -f 1 "$logs/verdicts" | sort | uniq -c
echo "The logs are in $logs."
! grep -q '^ERROR' "$logs/verdicts"
