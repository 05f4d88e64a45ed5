#!/usr/bin/env bash
# Announces a few thousand blocks to DHT servers on loopback, then fetches them
# from a node that knows only the DHT.
set -uo pipefail

# shellcheck source=../sharness/lib/nodes.sh
. "$(dirname "$0")/../sharness/lib/nodes.sh"

readonly servers=100 blocks=5000

step() { printf '\n== %s\n' "$*"; }

fail() {
	echo "The demo failed: $*" >&2
	exit 1
}

# Clients stay out of the servers' tables, so only a provider record can lead one node to the other.
start_client() {
	init_node "$1" &&
		ipfs config Routing.Type dhtclient &&
		swarm bootstrap | xargs ipfs bootstrap add >/dev/null &&
		launch_daemon
}

has_peers() { [ -n "$(ipfs swarm peers)" ]; }
is_connected_to() { [[ $(ipfs swarm peers) == *"$1"* ]]; }
finds() { [[ $(ipfs routing findprovs --num-providers=1 "$2") == "$1" ]]; }

WORK_DIR=$(mktemp -d) || exit
trap 'stop_all; rm -rf "$WORK_DIR"' EXIT
trap 'exit 1' INT TERM
cd "$WORK_DIR" || exit

step "Starting $servers unmodified kad-dht servers on loopback"
start_swarm -servers "$servers" || fail "the servers did not start"

step "Starting a Herald node and adding a file of $blocks blocks"
start_client publisher || fail "the first node did not start"
publisher=$(ipfs id --format='<id>')
root=$(add_blocks "$blocks" demo) || fail "ipfs add"
dag_cids "$root" >cids || fail "ipfs refs"
echo "Node $publisher added $root"

step "Counted at the servers, against each key's 20 closest"
swarm wait -provider "$publisher" -coverage 0.99 <cids >/dev/null || fail "the records did not arrive"
queue_is_empty() { [[ $(ipfs provide stat --enc=json) == *'"pending_key_provides":0,'* ]]; }
wait_for queue_is_empty || fail "the queue did not drain"
swarm wait -provider "$publisher" -coverage 0.99 <cids

step "ipfs provide stat --all --compact"
ipfs provide stat --all --compact || fail "ipfs provide stat"

step "Starting a second node, which knows only the DHT"
start_client reader || fail "the second node did not start"
wait_for has_peers || fail "the second node did not join the DHT"
is_connected_to "$publisher" && fail "the nodes are already connected"
echo "It is not connected to the first."

step "Finding and fetching the file"
for cid in "$root" "$(tail -n 1 cids)"; do
	wait_for finds "$publisher" "$cid" || fail "no provider found for $cid"
	echo "$cid is provided by $publisher"
done
ipfs cat --timeout=2m "$root" >fetched || fail "ipfs cat"
blocks_data "$blocks" demo | cmp - fetched || fail "the fetched file differs"
echo "Fetched $(wc -c <fetched) bytes, identical to those added."

step "Stopping the nodes and servers, and removing their files"
kill_daemon && on publisher kill_daemon && stop_swarm
