#!/usr/bin/env bash
# Pins this checkout as a release. See internal/testkit/released/README.md.
set -euo pipefail
[ $# -eq 1 ] || { echo "usage: $0 VERSION" >&2 && exit 2; }

. "$(dirname "$0")/../sharness/lib/nodes.sh"
. "$PROJECT_DIR/sharness/lib/routers.sh"
. "$PROJECT_DIR/sharness/lib/ipni.sh"
. "$PROJECT_DIR/sharness/lib/released.sh"

pinned=$PROJECT_DIR/internal/testkit/released/testdata/$1
mkdir "$pinned"
go test -C "$PROJECT_DIR" ./internal/testkit/released -run '^TestPin' -pin "$pinned"

WORK_DIR=$(mktemp -d)
trap 'stop_all; rm -rf "$WORK_DIR"' EXIT
cd "$WORK_DIR"
export TZ=UTC
write_repos
cp metrics.txt config-keys.txt "$pinned"
tar --create --gzip --owner=0 --group=0 --exclude=LOG --exclude=repo.lock --file "$pinned/repos.tar.gz" dht legacy custom
