# shellcheck shell=bash
# Questions about what the node in use has announced to the swarm in use.

# start_stranded: launches the daemon with no way to find a peer, so that keys stay queued.
start_stranded() { edit_config '.Bootstrap = [] | .Routing.Type = "dhtclient"' && forget_peers && launch_daemon; }

# forget_peers: replaces the swarm by one at other addresses, which the node cannot have stored.
forget_peers() { stop_swarm && start_swarm -servers 5 -seed "$((++SWARM_SEED))"; }

# connect_swarm: dials the swarm from a running daemon.
connect_swarm() { swarm bootstrap | xargs ipfs swarm connect >/dev/null; }

has_peers() { json_is '.Peers | length > 0' ipfs swarm peers --enc=json; }

# stat_is FILTER [FLAGS]: succeeds if the jq filter holds for the sweep's stats.
stat_is() { json_is ".Sweep | $1" ipfs provide stat --enc=json "${@:2}"; }

# unannounced [CID...]: succeeds if no server has received any of them since the last reset.
unannounced() { json_is 'length == 0' swarm receipts "$@"; }

# put_block TEXT: stores one unpinned block and prints its CID.
put_block() { echo "$1" | ipfs block put; }
