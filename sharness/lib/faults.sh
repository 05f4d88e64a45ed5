# shellcheck shell=bash
# Sourced after test-lib.sh by the scripts that break things.

# all_delivered FILE...: the provider reports nothing left, and then the servers
# hold every CID in the files.
all_delivered() {
	ipfs provide wait --quiet --timeout=60s &&
		cat "$@" | swarm placement >score && cat score &&
		jq -e '.Missing == 0 and .Coverage >= 0.99' score >/dev/null
}

# init_leveldb_node NAME: Kubo's default layout, with all but the blocks in leveldb,
# less the sync for each block.
init_leveldb_node() { init_node "$1" flatfs && edit_config '.Datastore.Spec.mounts[0].sync = false'; }

init_pebble_node() { init_node "$1" pebbleds; }

# SLOW_WALK is a config filter that stretches the walk of a few thousand new keys to seconds.
export SLOW_WALK='.Provide.DHT.KeystoreBatchSize = 1'

# connect_all: dials every live server, sooner than the node's own retries would.
connect_all() { swarm servers | awk '$2 == "live" { print $3 }' | xargs ipfs swarm connect >/dev/null; }

# offline_blocks COUNT SEED: adds blocks with no daemon, so that only a walk can
# find them, and prints their CIDs.
offline_blocks() {
	local root
	root=$(add_blocks "$1" "$2") && dag_cids "$root"
}
