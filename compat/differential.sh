# shellcheck shell=bash
# Draws a config and commands from a seed, and gives them to two nodes in step:
# one called stock, with the plugin disabled, and one called herald.

STRATEGIES=(all pinned pinned+mfs roots mfs pinned+unique pinned+mfs+unique)
ROUTINGS=(dhtclient http auto group dhtserver)
STEPS=(add add add_unpinned add_folder put_block put_dag pin pin_direct unpin update_pin copy_to_mfs write_to_mfs
	import_car collect provide_once routing_provide publish look_up show restart)

# draw COUNT: sets DRAWN to a number below COUNT. $RANDOM differs among versions of bash.
draw() {
	STATE=$(((STATE * 1103515245 + 12345) % 2147483648))
	DRAWN=$((STATE / 65536 % $1))
}

# set_routing KIND: each node has an HTTP router of its own, since a router's ledger does not name the provider.
set_routing() {
	case $1 in
	http) route_all web && add_router web "$(http_router "$NODE-router")" ;;
	group)
		route_all both && add_router both "$(group parallel dht web | jq '.Parameters.Routers[].Timeout = "1m"')" &&
			add_router web "$(http_router "$NODE-router")" &&
			add_router dht '{"Type": "dht", "Parameters": {"Mode": "client", "PublicIPNetwork": true}}'
		;;
	*) edit_config --arg type "$1" '.Routing.Type = $type' ;;
	esac
}

is_connected() { [ "$ROUTING" = http ] || json_is '.Peers | length > 0' ipfs swarm peers --enc=json; }
start_node() { launch_daemon && wait_for is_connected; }

# start_pair SEED: the seeds run through the pairs of a strategy and a kind of routing.
start_pair() {
	local side
	SEED=$1 STATE=$1 ROOTS=() ASKED=() PUBLISHED=
	STRATEGY=${STRATEGIES[SEED % ${#STRATEGIES[@]}]} ROUTING=${ROUTINGS[SEED % ${#ROUTINGS[@]}]}
	draw 2
	echo "strategy $STRATEGY, routing $ROUTING, FastProvideDAG $DRAWN"
	for side in stock herald; do
		[ ! -e "$side/api" ] || on $side kill_daemon
		rm -rf "$side" && init_node $side && join_swarm && reset_router $side-router && set_routing "$ROUTING" &&
			edit_config --arg strategy "$STRATEGY" --argjson dag "$DRAWN" --arg side $side '
				.Provide.Strategy = $strategy | .Import.FastProvideDAG = ($dag == 1) | .Plugins.Plugins.herald.Disabled = ($side == "stock")' &&
			start_node || return
	done
}

# both COMMAND...: if it succeeds on stock, it must succeed on Herald. OUTPUT is what stock printed, or empty if it failed.
both() {
	echo "$*"
	OUTPUT=$(on stock "$@" 2>stock.err) || {
		echo "  fails on stock: $(cat stock.err)"
		OUTPUT=
		on herald "$@" >herald.out 2>&1
		return 0
	}
	on herald "$@" >herald.out
}

# same COMMAND...: and it must print the same.
same() { both "$@" && { [ -z "$OUTPUT" ] || [ "$OUTPUT" = "$(cat herald.out)" ] || ! echo "stock printed: $OUTPUT"; }; }

# creates COMMAND...: and what it prints is a new root.
creates() { same "$@" && ROOTS+=("${OUTPUT:?it created nothing}"); }

put() { echo "$1" | ipfs "${@:2}"; }
add_folder() { mkdir -p "$1/sub" && blocks_data 3 "$1" >"$1/a" && blocks_data 2 "$1 b" >"$1/sub/b" && ipfs add -Qr --chunker=size-32 "$1"; }
reimport() { ipfs --offline dag export "$1" >dag.car && ipfs dag import dag.car; }
resolve_own() { ipfs name resolve --nocache --timeout=1m; }

# step KIND WORD ROOT OTHER: WORD is new, and the roots are earlier ones, which may be gone.
step() {
	case $1 in
	add) creates add_blocks 8 "$2" ;;
	add_unpinned) creates add_blocks 5 "$2" --pin=false ;;
	add_folder) creates add_folder "$2" ;;
	put_block) creates put "$2" block put ;;
	put_dag) creates put "{\"name\": \"$2\"}" dag put --pin ;;
	pin) if_stored "$3" same ipfs pin add "$3" ;;
	pin_direct) if_stored "$3" same ipfs pin add --recursive=false "$3" ;;
	unpin) same ipfs pin rm "$3" ;;
	update_pin) if_stored "$3" if_stored "$4" same ipfs pin update "$3" "$4" ;;
	copy_to_mfs) if_stored "$3" same ipfs files cp "/ipfs/$3" "/$2" ;;
	write_to_mfs) same put "$2" files write --create "/$2" ;;
	import_car) if_stored "$3" same reimport "$3" ;;
	collect) both ipfs repo gc ;;
	provide_once) if_stored "$3" ask_for "$3" provide once ;;
	routing_provide) if_stored "$3" ask_for "$3" routing provide --timeout=1m ;;
	publish) if_stored "$3" publish "$3" ;;
	look_up) both ipfs routing findprovs --timeout=1m -n 1 "$3" && { [ -z "$PUBLISHED" ] || same resolve_own; } ;;
	show) both ipfs provide stat && both ipfs stats provide && both ipfs stats dht && same ipfs config Provide.Strategy ;;
	restart) on stock kill_daemon && on herald kill_daemon && on stock start_node && on herald start_node ;;
	esac
}

ask_for() { both ipfs "${@:2}" "$1" && { [ -s stock.err ] || ASKED+=("$1"); }; }
publish() { both ipfs name publish --timeout=1m "$1" && { [ -s stock.err ] || PUBLISHED=$1; }; }

# if_stored ROOT COMMAND...: a node would search the network for a root that was collected.
if_stored() { ! on stock ipfs --offline refs -r "$1" >/dev/null 2>&1 || "${@:2}"; }

# run_steps COUNT
run_steps() {
	local number kind root
	step add "s$SEED" || return
	for ((number = 1; number <= $1; number++)); do
		draw ${#STEPS[@]} && kind=${STEPS[DRAWN]}
		draw ${#ROOTS[@]} && root=${ROOTS[DRAWN]}
		draw ${#ROOTS[@]} && step "$kind" "s$SEED-$number" "$root" "${ROOTS[DRAWN]}" || return
	done
}

as_keys() { ipfs cid format -v 1 --mc raw -b base32 | sort -u; }
mfs_cids() { dag_cids "$(ipfs files stat --hash /)"; }

# should_be_findable: what the strategy covers, by Kubo's own lists, and what was asked for and is still stored.
should_be_findable() {
	{
		case $STRATEGY in
		all) ipfs refs local ;;
		roots) ipfs pin ls -q --type=recursive && ipfs pin ls -q --type=direct ;;
		pinned*) ipfs pin ls -q ;;
		esac
		[[ $STRATEGY != *mfs* ]] || mfs_cids
		[ ${#ASKED[@]} -eq 0 ] || printf '%s\n' "${ASKED[@]}" | as_keys | comm -12 - <(ipfs refs local | as_keys)
	} | as_keys
}

# announced DESTINATION: the keys that the swarm or the router has from the node in use.
announced() {
	if [ "$1" = dht ]; then swarm keys -provider "$(peer_id)"; else ledger "$NODE-router" | jq -r '.Keys // {} | keys[]'; fi | sort -u
}

has_announced() { announced "$1" | comm -13 - should >missing && test ! -s missing; }

# check_findable: Herald is held to all that should be findable, of which stock has by now announced a part.
check_findable() {
	local destination destinations=(dht)
	[ "$ROUTING" != http ] || destinations=(web)
	[ "$ROUTING" != group ] || destinations=(dht web)
	on stock should_be_findable >should && test -s should && on herald ipfs provide wait --timeout=2m || return
	for destination in "${destinations[@]}"; do
		echo "$destination: stock has announced $(on stock announced "$destination" | comm -12 - should | wc -l) of $(wc -l <should)"
		on herald wait_for has_announced "$destination" || ! cat missing || return
	done
	[ -z "$PUBLISHED" ] || same resolve_own
}
