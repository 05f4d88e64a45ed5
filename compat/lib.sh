# shellcheck shell=bash
# Other people's DHT servers, which install.sh fetches. Source it after test-lib.sh.

TOOLS=${COMPAT_TOOLS:-$PROJECT_DIR/.tools}
PATH=$TOOLS/node/bin:$PATH

# start_js [FLAGS of swarm.mjs]: js-libp2p servers, in place of any earlier ones. Their addresses are in js.peers.
start_js() {
	[ ! -e "$WORK_DIR/js.peers" ] || stop_process js
	: >"$WORK_DIR/js.log"
	background js node "$TOOLS/peers/swarm.mjs" "$@"
	await_start js grep -q '^http://' "$WORK_DIR/js.log" && ask_js peers | jq -r '.[]' >"$WORK_DIR/js.peers"
}

ask_js() { curl --silent --show-error --fail-with-body "$(grep -m 1 '^http://' "$WORK_DIR/js.log")/$1"; }

# js_hold FILE: each CID of the file is in the datastores of its 20 closest JS servers.
js_hold() {
	ipfs cid format -f %m -b base16 <"$1" | sed 's/^f//' >"$WORK_DIR/hashes" && ask_js holders |
		jq -e --rawfile hashes "$WORK_DIR/hashes" '[.[$hashes | splits("\n") | select(. != "")].closest] | unique == [20]' >/dev/null
}

# start_rust COUNT: up to nine rust-libp2p servers, in place of any earlier ones. Their addresses are in rust.peers.
start_rust() {
	local number
	for ((number = 1; number <= ${RUST_SERVERS:-0}; number++)); do stop_process "rust$number" KILL 2>/dev/null; done
	RUST_SERVERS=$1
	: >"$WORK_DIR/rust.peers"
	for ((number = 1; number <= $1; number++)); do start_rust_server "rust$number" "2${number}0" || return; done
	test "$(sed 's#.*/##' "$WORK_DIR/rust.peers" | sort -u | wc -l)" = "$1"
}

start_rust_server() {
	local dir=$WORK_DIR/$1 known
	rm -rf "$dir" "$dir.log" && mkdir "$dir" && known=$(jq -Rnc '[inputs]' "$WORK_DIR/rust.peers") &&
		sed "s/210/$2/; s#^node_addresses = .*#node_addresses = $known#" "$PROJECT_DIR/compat/peers/rust-server.toml" >"$dir/server.toml" || return
	background "$1" env -C "$dir" RUST_LOG=info,homestar_runtime::event_handler=debug,libp2p_kad=info \
		"$TOOLS"/peers/node_modules/homestar-linux-*/bin/homestar start -c server.toml --db server.db
	await_start "$1" rust_id "$1" >/dev/null && echo "/ip4/127.0.0.1/tcp/${2}00/p2p/$(rust_id "$1")" >>"$WORK_DIR/rust.peers"
}

# rust_id NAME: earlier lines of the log name the other servers.
rust_id() { grep -s 'listening on' "$WORK_DIR/$1.log" | grep -o -m 1 '12D3Koo[[:alnum:]]*'; }

# rust_received COUNT: each Rust server has logged at least that many provider records, stored or not.
rust_received() {
	local number
	for ((number = 1; number <= RUST_SERVERS; number++)); do
		[ "$(grep -c 'received AddProvider\|Provider record not stored' "$WORK_DIR/rust$number.log")" -ge "$1" ] || return
	done
}

# rust_holders FILE: each CID, with the number of Rust servers that name the node in use as its provider.
rust_holders() {
	local peers
	mapfile -t peers <"$WORK_DIR/rust.peers" && holders "$(peer_id)" "${peers[@]}" <"$1"
}

# rust_hold FILE: every Rust server holds every CID of the file.
rust_hold() { rust_holders "$1" >"$WORK_DIR/held" && awk -v all="$RUST_SERVERS" '$2 != all { exit 1 } END { if (!NR) exit 1 }' "$WORK_DIR/held"; }

# start_client NAME FILE...: in place of the running node, a new DHT client whose bootstrap peers are in the files.
# The JS servers share one thread, so on a busy machine they need a longer timeout.
start_client() {
	[ ! -e "$IPFS_PATH/api" ] || kill_daemon
	init_node "$1" && cat "${@:2}" >"$WORK_DIR/bootstrap" &&
		edit_config --rawfile peers "$WORK_DIR/bootstrap" '.Bootstrap = ($peers | rtrimstr("\n") | split("\n")) |
			.Routing.Type = "dhtclient" | .Provide.DHT.SendProviderRecordTimeout = "1m"' &&
		launch_daemon
}

# connect_to FILE...: dials the servers one at a time, since a busy machine times out many handshakes at once.
connect_to() {
	local address
	while read -r address; do wait_for ipfs swarm connect "$address" >/dev/null </dev/null || return; done < <(cat "$@")
}
