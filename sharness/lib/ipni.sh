# shellcheck shell=bash
# Runs a test indexer, and points the node in use at it.

# start_indexer [NAME]: starts one, which the functions below talk to from then on.
start_indexer() {
	local name=${1:-indexer}
	background "$name" indexer
	await_start "$name" grep -qs '^http://' "$WORK_DIR/$name.log" &&
		INDEXER=$(head -n 1 "$WORK_DIR/$name.log")
}

# ask_indexer PATH [CURL FLAGS]
ask_indexer() { curl --silent --show-error --fail "${@:2}" "$INDEXER/$1"; }

# indexer_is FILTER: succeeds if it has caught up, has seen no violation, and the jq filter holds for its report.
indexer_is() { json_is ".Pending == 0 and .Violations == null and .Missing == 0 and ($1)" ask_indexer report; }

indexer_figure() { ask_indexer report | jq ".$1"; }

# indexer_lists FILE: succeeds if it lists exactly the CIDs in the file, each once.
indexer_lists() {
	indexer_is ".Keys == $(sort -u "$1" | wc -l) and .Duplicates == 0" &&
		cmp <(ask_indexer keys | sort) <(ipfs cid format -v 1 --mc raw -b base32 <"$1" | sort -u)
}

# use_ipni [JSON OF MORE PARAMETERS]: makes the indexer the node's only destination.
use_ipni() {
	edit_config --arg url "$INDEXER/announce" --argjson more "${1:-null}" '.Routing += {
		Type: "custom",
		Routers: {
			index: {Type: "ipni", Parameters: ({AnnounceURLs: [$url], FlushInterval: "100ms"} + $more)},
			off: {Type: "none", Parameters: {}}
		},
		Methods: ({provide: "index", "find-providers": "off", "find-peers": "off", "get-ipns": "off", "put-ipns": "off"} |
			map_values({RouterName: .}))
	}'
}

pinned_cids() { ipfs pin ls --quiet; }
