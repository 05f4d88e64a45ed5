# shellcheck shell=bash
# Runs nodes and swarms on loopback, for the tests and the demo. A node is a repo
# in $WORK_DIR; all files of a node or swarm start with its name.

PROJECT_DIR=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
PATH=${HERALD_BIN:-$PROJECT_DIR/bin}:$PATH
export IPFS_TELEMETRY=off
# Lets Kubo's WAN DHT accept loopback peers.
export TEST_DHT_STUB=1

STARTED_PIDS=()

# wait_for COMMAND...: repeats the command until it succeeds, for $WAIT_SECONDS (60).
wait_for() {
	local deadline=$((SECONDS + ${WAIT_SECONDS:-60}))
	until "$@"; do
		if [ "$SECONDS" -ge "$deadline" ]; then
			echo "gave up waiting for: $*" >&2
			return 1
		fi
		sleep 0.1
	done
}

# background NAME COMMAND...: runs the command, with its output in NAME.log,
# until stop_process or stop_all.
background() {
	local name=$1
	shift
	"$@" >"$WORK_DIR/$name.log" 2>&1 </dev/null 3>&- 4>&- 5>&- 6>&- &
	STARTED_PIDS+=($!)
	echo $! >"$WORK_DIR/$name.pid"
}

pid_of() { cat "$WORK_DIR/$1.pid"; }
is_running() { kill -0 "$(pid_of "$1")" 2>/dev/null; }
has_exited() { ! is_running "$1"; }

# stop_process NAME [SIGNAL]: signals the process and waits until it is gone.
stop_process() {
	local pid other remaining=()
	pid=$(pid_of "$1") || return
	kill "-${2:-TERM}" "$pid" && wait_for has_exited "$1" || return
	wait "$pid" 2>/dev/null
	for other in "${STARTED_PIDS[@]}"; do
		[ "$other" = "$pid" ] || remaining+=("$other")
	done
	STARTED_PIDS=("${remaining[@]}")
}

stop_all() {
	local pid
	for pid in "${STARTED_PIDS[@]}"; do
		{ kill -KILL "$pid" && wait "$pid"; } 2>/dev/null || true
	done
	STARTED_PIDS=()
}

is_ready_or_gone() { "${@:2}" || has_exited "$1"; }

# await_start NAME COMMAND...: waits for the command to succeed; shows the log if the process ends first.
await_start() {
	wait_for is_ready_or_gone "$@" && is_running "$1" && return
	cat "$WORK_DIR/$1.log" >&2
	return 1
}

# use_swarm NAME: points the swarm command at that swarm.
use_swarm() { export SWARM_FILE=$WORK_DIR/$1.addr; }

# start_swarm [NAME] [FLAGS of swarm serve]: starts a swarm and uses it.
start_swarm() {
	local name=swarm
	if [[ $# -gt 0 && $1 != -* ]]; then
		name=$1
		shift
	fi
	use_swarm "$name"
	rm -f "$SWARM_FILE"
	background "$name" swarm serve "$@"
	await_start "$name" test -e "$SWARM_FILE"
}

stop_swarm() { stop_process "$(basename "$SWARM_FILE" .addr)"; }

# use_node NAME: points ipfs, and the functions below, at that node.
use_node() {
	NODE=$1
	export IPFS_PATH=$WORK_DIR/$1
}

# on NAME COMMAND...: runs one command against another node.
on() { NODE=$1 IPFS_PATH=$WORK_DIR/$1 "${@:2}"; }

# init_node [NAME [PROFILES]]: creates a repo that stays on loopback, and uses it.
# The default, pebbleds, adds thousands of blocks without a sync for each.
init_node() {
	use_node "${1:-node}"
	ipfs init --profile="test,${2:-pebbleds}" >/dev/null
}

# edit_config [JQ FLAGS] FILTER: rewrites the config file, without Kubo's checks.
edit_config() {
	jq "$@" "$IPFS_PATH/config" >"$IPFS_PATH/config.new" &&
		mv "$IPFS_PATH/config.new" "$IPFS_PATH/config"
}

peer_id() { jq -r .Identity.PeerID "$IPFS_PATH/config"; }

# join_swarm: makes the swarm in use the node's bootstrap peers.
join_swarm() {
	local addresses
	addresses=$(swarm bootstrap) &&
		edit_config --arg addresses "$addresses" '.Bootstrap = ($addresses | split("\n"))'
}

# set_plugin on|off: takes effect at the next start. Off is stock Kubo.
set_plugin() { edit_config --arg state "$1" '.Plugins.Plugins.herald.Disabled = ($state == "off")'; }

# launch_daemon [FLAGS]: returns once the daemon is ready. Its output is in $NODE.log.
launch_daemon() {
	: >"$WORK_DIR/$NODE.log"
	background "$NODE" ipfs daemon "$@"
	await_start "$NODE" grep -q "Daemon is ready" "$WORK_DIR/$NODE.log"
}

# kill_daemon [SIGNAL]
kill_daemon() { stop_process "$NODE" "$@" && rm -f "$IPFS_PATH/api"; }

# add_blocks COUNT SEED [FLAGS of ipfs add]: adds a file of COUNT distinct blocks
# and prints its root. SEED is a word of up to 16 characters.
add_blocks() {
	blocks_data "$1" "$2" | ipfs add --quieter --raw-leaves --chunker=size-32 "${@:3}"
}

blocks_data() { awk -v count="$1" -v seed="$2" 'BEGIN { for (i = 0; i < count; i++) printf "%-16.16s%15d\n", seed, i }'; }

# dag_cids ROOT: prints the root and all CIDs under it.
dag_cids() { echo "$1" && ipfs refs --recursive --unique "$1"; }

# json_is FILTER COMMAND...: succeeds if the jq filter holds for the command's output.
json_is() {
	local output
	output=$("${@:2}") && [ -n "$output" ] && jq -e "$1" <<<"$output" >/dev/null
}

# stat_is FILTER [FLAGS]: json_is for the Sweep object of ipfs provide stat.
stat_is() { json_is ".Sweep | $1" ipfs provide stat --enc=json "${@:2}"; }
