#!/usr/bin/env bash

test_description="However blocks come and go, exactly what the strategy covers is announced"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/content.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# The address of the other node, and the CIDs of the files with these names.
source="" direct="" recursive="" old="" new="" filed="" whole="" part="" unpinned="" fetched="" wanted="" lazy=""

# Each file has three chunks, which are all that +entities leaves out.
add() { ipfs add --quiet --raw-leaves --chunker=size-32 "$@"; }

test_expect_success "prepare files, CARs and a node to fetch from" '
	mkdir folder && for name in one two three folder/a folder/b loose nocopy direct recursive old new filed moved \
		whole part unpinned fetched wanted lazy; do
		blocks_data 3 "$name" >"$name" || return
	done &&
	start_router router &&
	init_node source && edit_config ".Routing.Type = \"none\"" && launch_daemon &&
	source=$(ipfs id -f "<addrs>" | grep /tcp/ | head -n 1) &&
	add --pin=false one two three folder/* loose nocopy moved >files &&
	for name in direct recursive old new filed whole part unpinned fetched wanted lazy; do
		printf -v "$name" %s "$(add --pin=false "$name" | tee -a files)" || return
	done &&
	xargs ipfs refs <files | as_keys >chunks &&
	ipfs dag export "$whole" >whole.car && ipfs dag export "$unpinned" >unpinned.car &&
	ipfs block rm "$(ipfs refs "$part" | tail -n 1)" && ipfs dag export --local-only "$part" >part.car &&
	init_node template && announce_to router && edit_config ".Experimental.FilestoreEnabled = true"
'

# covered: prints the keys of $strategy, from what Kubo lists.
covered() {
	{
		case $strategy in
		all) ipfs refs local ;;
		pinned*) ipfs pin ls --quiet ;;
		roots*) ipfs pin ls --quiet --type=direct && ipfs pin ls --quiet --type=recursive ;;
		esac
		case $strategy in *mfs*) dag_cids "$(ipfs files stat --hash /)" ;; esac
	} | as_keys | case $strategy in *entities) comm -23 - chunks ;; *) cat ;; esac
}

# note_mfs [PATH]: each state of MFS may be announced while it lasts.
note_mfs() { case $strategy in *mfs*) ipfs files stat --hash "${1:-/}" ;; esac >>passing; }

blocks_come() {
	: >passing && note_mfs &&
		one=$(add one) && add two three && add -r folder && add --pin=false loose direct recursive new filed && add --nocopy nocopy &&
		ipfs pin add --recursive=false "$direct" && ipfs pin add "$recursive" && add old &&
		ipfs dag import whole.car && ipfs dag import --pin-roots=false unpinned.car &&
		ipfs dag import --pin-roots=false part.car && test_must_fail ipfs dag import --timeout=200ms part.car &&
		echo pinned | ipfs block put --pin && linked=$(echo linked | ipfs block put) &&
		echo other | ipfs block put --cid-codec=git-raw && echo '{"pinned": false}' | ipfs dag put --store-codec=dag-json &&
		echo "{\"link\": {\"/\": \"$linked\"}}" | ipfs dag put --pin &&
		ipfs swarm connect "$source" && ipfs cat "$fetched" >/dev/null && ipfs pin add "$wanted" &&
		ipfs files cp "/ipfs/$filed" /filed && note_mfs &&
		add --pin=false --to-files=/moved moved && note_mfs &&
		ipfs files cp "/ipfs/$lazy" /lazy && note_mfs &&
		ipfs files read /lazy >/dev/null &&
		: | ipfs files write --create /written && note_mfs && note_mfs /written &&
		echo written | ipfs files write --raw-leaves /written
}

blocks_go() {
	ipfs pin update "$old" "$new" && ipfs pin rm "$one" "$direct" && ipfs files rm /filed && ipfs repo gc --silent
}

# They go out with no help from provide wait, which then shows that no other follows.
all_and_only_covered_go_out() {
	covered >expected && wait_for got_all router expected && ipfs provide wait &&
		keys_at router | comm -23 - <(as_keys <passing | sort -u - expected) >leaked && test_must_be_empty leaked
}

only_covered_are_kept() {
	ipfs provide wait && covered >expected && keeps "$(wc -l <expected)" &&
		reset_router router && ipfs routing reprovide && wait_for got_all router expected &&
		keys_at router >actual && test_cmp expected actual
}

for strategy in all roots pinned mfs pinned+mfs+unique pinned+mfs+entities; do
	for fast in false true; do
		test_expect_success "$strategy, FastProvideDAG $fast" '
			rm -rf node && cp -r template node && use_node node && reset_router router &&
			edit_config ".Provide.Strategy = \"$strategy\" | .Import.FastProvideDAG = $fast" &&
			launch_daemon && test_when_finished kill_daemon &&
			blocks_come && all_and_only_covered_go_out &&
			blocks_go && only_covered_are_kept
		'
	done
done

test_done
