# shellcheck shell=bash
# Test /routing/v1 servers, and custom routing for the node in use.

# start_router NAME [-prefix PATH]
start_router() {
	: >"$WORK_DIR/$1.log"
	background "$1" httprouter "${@:2}" && await_start "$1" grep -q '^http://' "$WORK_DIR/$1.log"
}

url_of() { head -n 1 "$WORK_DIR/$1.log"; }

# behave NAME [QUERY]: status, retry-after, delay, ttl, authorization, empty-receipt. None is healthy.
# refuse=CID and only=PUT+ipns, which may be repeated, limit the status to such requests.
behave() { curl -fsS -X POST "$(url_of "$1")/control/behave?${2-}"; }

reset_router() { curl -fsS -X POST "$(url_of "$1")/control/reset"; }
ledger() { curl -fsS "$(url_of "$1")/control/ledger"; }

# ledger_is NAME FILTER
ledger_is() { json_is "$2" ledger "$1"; }

# router_has NAME FILE [TIMES]: each CID of the file was announced at least that often.
router_has() {
	test -s "$2" && ipfs cid format -v 1 --mc raw -b base32 <"$2" >"$WORK_DIR/wanted" &&
		ledger "$1" | jq -e --rawfile wanted "$WORK_DIR/wanted" --argjson times "${3:-1}" \
			'.Keys as $got | all($wanted | split("\n")[] | select(. != ""); $got[.] >= $times)' >/dev/null
}

# http_router NAME [PARAMETERS]: prints the entry of Routing.Routers for that server.
http_router() {
	jq -n --arg url "$(url_of "$1")" --argjson more "${2:-null}" '{Type: "http", Parameters: ({Endpoint: $url} + $more)}'
}

# group TYPE NAME...: prints a group's entry. A name that ends in ? has IgnoreErrors.
group() {
	jq -n --arg type "$1" '{Type: $type, Parameters: {Routers: [$ARGS.positional[] | {RouterName: rtrimstr("?"), IgnoreErrors: endswith("?")}]}}' --args "${@:2}"
}

# route_all NAME: switches to custom routing, with no routers yet and every method on NAME.
route_all() {
	edit_config --arg name "$1" '.Routing += {Type: "custom", Routers: {}, Methods:
		(["provide", "find-providers", "find-peers", "get-ipns", "put-ipns"] | map({(.): {RouterName: $name}}) | add)}'
}

# route METHOD NAME
route() { edit_config --arg method "$1" --arg name "$2" '.Routing.Methods[$method].RouterName = $name'; }

# add_router NAME ENTRY
add_router() { edit_config --arg name "$1" --argjson entry "$2" '.Routing.Routers[$name] = $entry'; }

# use_sample NAME [URL SERVER]...: takes a Routing section from testdata, with each URL replaced by a server's.
use_sample() { jq '{Routing: .}' "$PROJECT_DIR/sharness/testdata/routing/$1.json" | merge_config "${@:2}"; }

# merge_config refuses an endpoint that was not replaced, so that no test leaves its own servers.
merge_config() {
	local text urls=()
	text=$(cat)
	while [ $# -gt 0 ]; do
		urls+=("$(url_of "$2")")
		text=${text//"$1"/"${urls[-1]}"}
		shift 2
	done
	jq -e 'all(.. | strings | select(test("^https?://")); . as $url | any($ARGS.positional[]; . as $own | $url | startswith($own)))' \
		--args "${urls[@]}" <<<"$text" >/dev/null && edit_config --argjson more "$text" '. * $more'
}

# routing_is ROUTER METHOD FILTER: json_is for one line of ipfs routing stat.
routing_is() { json_is ".Routers[] | select(.Method == \"$2\") | $3" ipfs routing stat --enc=json "$1"; }

# fails_with TEXT COMMAND...: the command fails, and says so in these words. Its output is in out.
fails_with() {
	! "${@:2}" >"$WORK_DIR/out" 2>"$WORK_DIR/err" || return
	grep -qF -- "$1" "$WORK_DIR/err" || { cat "$WORK_DIR/err" >&2 && false; }
}
