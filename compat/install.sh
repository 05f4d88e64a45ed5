#!/usr/bin/env bash
# Installs Node.js, if the machine's is too old, and the JS and Rust servers into .tools.
# Exits with 3, saying why, if this machine cannot have them.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
tools=${COMPAT_TOOLS:-$project/.tools}
PATH=$tools/node/bin:$PATH

readonly node_version=22

if ! node -e "process.exit(+(parseInt(process.versions.node) < $node_version))" 2>/dev/null || ! command -v npm >/dev/null; then
	if ! command -v micromamba >/dev/null; then
		echo "Node.js $node_version or later is missing. Install it with npm, or install micromamba, which fetches it." >&2
		exit 3
	fi
	micromamba create --quiet --yes --prefix "$tools/node" --channel conda-forge "nodejs=$node_version"
	hash -r
fi

# The packages are kept out of the source tree, where Go's tools would walk them.
mkdir -p "$tools/peers"
cd "$tools/peers"
cp "$project"/compat/peers/{package.json,package-lock.json,swarm.mjs} .
if ! cmp --silent package-lock.json installed-lock.json; then
	npm ci --ignore-scripts --no-audit --no-fund
	cp package-lock.json installed-lock.json
fi
