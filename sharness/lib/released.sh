# shellcheck shell=bash
# Writes the repos that pin a release, with whichever ipfs is first in PATH, and
# describes a running node. It needs nodes.sh, routers.sh and ipni.sh.

# metric_names: each of Herald's metrics, with its type and with each of its labels.
metric_names() {
	curl -fsS "http://127.0.0.1:$(cut -d/ -f5 "$IPFS_PATH/api")/debug/metrics/prometheus" | awk '
		$2 == "TYPE" && $3 ~ /^(herald_|provider_provides_total)/ { print $3, "is a", $4 }
		/^(herald_|provider_provides_total)/ {
			name = $0; sub(/[{ ].*/, "", name)
			for (rest = $0; match(rest, /[a-z_]+="/); rest = substr(rest, RSTART + RLENGTH))
				print name, "has the label", substr(rest, RSTART, RLENGTH - 2)
		}' | LC_ALL=C sort -u
}

# config_keys: the keys of the Routing section, by the part of the schema that has them.
config_keys() {
	ipfs routing schema | jq -r '.definitions | to_entries[] | "\(.key) \(.value.properties // {} | keys[])"' | LC_ALL=C sort
}

# last_sent FILE: when each of its CIDs last went to the first destination.
last_sent() { ipfs provide status --enc=json <"$1" | jq -r '"\(.Cid) \(.Destinations[0].Last // "never" | .[:19])"'; }

# forbid_dials: the node keeps the addresses that it has stored, and dials none.
forbid_dials() { edit_config '.Swarm.AddrFilters = ["/ip4/127.0.0.0/ipcidr/8"]'; }

# queue_once NAME: has a stranded daemon queue keys that only its queue knows, and lists them in NAME.cids.
queue_once() {
	local root
	root=$(add_blocks 5 "$1" --pin=false --fast-provide-root=false) && dag_cids "$root" >"$IPFS_PATH/$1.cids" &&
		ipfs provide once -r "$root"
}

# start_bystander: a peer that serves no DHT, since provide once wants some peer.
start_bystander() {
	init_node bystander && launch_daemon --routing=none && BYSTANDER=$(ipfs id -f '<addrs>' | head -n 1)
}

# init_pinning_node NAME: Kubo's default datastores, and every one of Herald's settings.
init_pinning_node() {
	init_node "$1" flatfs && edit_config '.Provide.Strategy = "pinned" | .Routing.Type = "dhtclient" |
		.Plugins.Plugins.herald.Config = {MaxDialsPerSecond: 50, MaxUploadBytesPerSecond: 10000000, BatchIPNS: true}'
}

# publish_names ROOT: publishes it under two keys, and lists the names in the file names.
publish_names() {
	ipfs key gen second >/dev/null && echo "/ipfs/$1" >"$IPFS_PATH/published" &&
		for key in self second; do ipfs name publish -Q --lifetime=876000h --key=$key "$1" || return; done >"$IPFS_PATH/names"
}

# write_dht_repo: content and names that the swarm in use has confirmed, and keys
# that were queued during an outage. The daemon is killed.
write_dht_repo() {
	local root
	init_pinning_node dht && join_swarm && launch_daemon &&
		root=$(add_blocks 30 fresh --fast-provide-dag) && ipfs provide wait -r "$root" &&
		dag_cids "$root" >dht/fresh.cids && publish_names "$root" && ipfs provide wait && kill_daemon &&
		swarm kill 0 1 2 3 4 && launch_daemon && ipfs swarm connect "$BYSTANDER" &&
		last_sent dht/fresh.cids >dht/last-sent && queue_once queued && kill_daemon KILL &&
		swarm revive 0 1 2 3 4
}

# write_legacy_repo: keys that Herald handed to the legacy provider, and keys that it noted for it.
write_legacy_repo() {
	init_pinning_node legacy && launch_daemon && ipfs swarm connect "$BYSTANDER" && queue_once handed && kill_daemon &&
		edit_config '.Provide.DHT.SweepEnabled = false' &&
		launch_daemon && ipfs swarm connect "$BYSTANDER" && queue_once noted && kill_daemon
}

# store_own_name ROOT: the publish fails for want of other servers, but the node's own keeps the record.
store_own_name() { echo "/ipfs/$1" >"$IPFS_PATH/published" && ! ipfs name publish "$1" 2>/dev/null; }

# write_custom_repo: an IPNI chain with a removal in it, and a name that only the node's own private DHT holds.
write_custom_repo() {
	local kept gone
	init_pinning_node custom && use_ipni '{"ContextSize": 8}' &&
		add_router acme '{"Type": "dht", "Parameters": {"Mode": "server", "ProtocolPrefix": "/acme"}}' &&
		route put-ipns acme && route get-ipns acme && launch_daemon &&
		kept=$(add_blocks 20 kept --fast-provide-dag --fast-provide-wait) &&
		gone=$(add_blocks 10 gone --fast-provide-dag --fast-provide-wait) && ipfs provide wait &&
		ipfs pin rm "$gone" && ipfs routing reprovide && pinned_cids >custom/listed.cids &&
		wait_for indexer_lists custom/listed.cids &&
		indexer_figure Ads >custom/ads && indexer_figure Entries >custom/entries &&
		store_own_name "$kept" && metric_names >metrics.txt && kill_daemon
}

# write_repos: makes the directories dht, legacy and custom, metrics.txt and config-keys.txt.
write_repos() {
	start_swarm -servers 5 && start_indexer && start_bystander &&
		write_dht_repo && write_legacy_repo && write_custom_repo && config_keys >config-keys.txt
}
