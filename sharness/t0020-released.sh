#!/usr/bin/env bash

test_description="The repos, metrics and config keys of a release work with today's binary"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/routers.sh"
. "$PROJECT_DIR/sharness/lib/ipni.sh"
. "$PROJECT_DIR/sharness/lib/released.sh"

export TZ=UTC

# has_lines FILE COMMAND...: the command prints at least the sorted file's lines.
has_lines() { "${@:2}" >today && LC_ALL=C comm -23 "$1" today >lost && test_must_be_empty lost; }

# all_are STATE FILE...: each CID of the files has that state with every mandatory destination.
all_are() {
	cat "${@:2}" | ipfs provide status --enc=json >statuses &&
		jq -es --arg state "$1" 'map(.Destinations[] | select(.Mandatory) | .State) | unique == [$state]' statuses >/dev/null
}

check_repos() {
	test_expect_success "$1: progress and the queue are whole" '
		use_node dht && forbid_dials && launch_daemon &&
		last_sent dht/fresh.cids >today && test_cmp dht/last-sent today &&
		all_are queued dht/queued.cids && stat_is ".schedule.keys >= $(wc -l <dht/fresh.cids)"
	'

	test_expect_success "$1: its names are still published" '
		wait_for json_is ".Names == 2" ipfs name stat --enc=json && kill_daemon &&
		for name in $(cat dht/names); do
			ipfs name resolve "$name" >today && test_cmp dht/published today || return
		done
	'

	test_expect_success "$1: keys that waited for the legacy provider are queued" '
		use_node legacy && edit_config ".Provide.DHT.SweepEnabled = true" && launch_daemon &&
		wait_for all_are queued legacy/handed.cids legacy/noted.cids && kill_daemon
	'

	# A new chain would lack the advertisements of the removed keys.
	test_expect_success "$1: the IPNI chain goes on, and publishes no key again" '
		start_indexer "indexer$((++indexers))" && use_node custom &&
		edit_config --arg url "$INDEXER/announce" ".Routing.Routers.index.Parameters.AnnounceURLs = [\$url] |
			.Plugins.Plugins.herald.Config.BatchIPNS = false" &&
		launch_daemon && ipfs provide wait && wait_for indexer_lists custom/listed.cids &&
		indexer_is ".Ads >= $(cat custom/ads) and .Entries <= $(cat custom/entries)" &&
		add_blocks 3 new --fast-provide-dag && ipfs provide wait && pinned_cids >pins && wait_for indexer_lists pins
	'

	test_expect_success FRESH "$1: a private DHT still has its records" '
		ipfs routing get "/ipns/$(peer_id)" >record && ipfs name inspect record | grep -F "$(cat custom/published)"
	'

	test_expect_success "$1: metrics and config keys remain" '
		has_lines metrics.txt metric_names && has_lines config-keys.txt config_keys && kill_daemon
	'
}

# Pinned records expire, and a daemon's clock cannot be set. So only repos that
# are written now, by the ipfs in the directory RELEASE_BIN, show what is sent.
if [ -n "${RELEASE_BIN-}" ]; then
	test_set_prereq FRESH
	mkdir release && ln -s "$RELEASE_BIN/ipfs" release/ipfs

	test_expect_success "the release writes its repos" 'PATH=$PWD/release:$PATH write_repos'
	check_repos live
	test_expect_success "the queue goes out, and nothing fresh" '
		use_node dht && edit_config ".Swarm.AddrFilters = []" && swarm reset && launch_daemon &&
		ipfs provide wait && swarm wait <dht/queued.cids &&
		json_is "length == 0" swarm receipts $(cat dht/fresh.cids)
	'
	test_done
fi

for pinned in "$PROJECT_DIR"/internal/testkit/released/testdata/*; do
	test_expect_success "${pinned##*/}: its repos unpack" '
		rm -rf dht legacy custom && tar --extract --file "$pinned/repos.tar.gz" && cp "$pinned"/*.txt .
	'
	check_repos "${pinned##*/}"
done

test_done
