# shellcheck shell=bash
# Compares what a node holds with what a test router was sent. Needs routers.sh.

# announce_to NAME [PARAMETERS]: makes that test router the node's only router.
announce_to() { route_all "$1" && add_router "$1" "$(http_router "$@")"; }

# fix_address: a node that restarts on another port would send everything again.
fix_address() { edit_config '.Addresses.Announce = ["/ip4/127.0.0.1/tcp/1"]'; }

# as_keys: writes the CIDs on standard input as the router's ledger does.
as_keys() { xargs -r ipfs cid format -v 1 --mc raw -b base32 | sort -u; }

# keys_at NAME: prints what the router was sent since its last reset.
keys_at() { ledger "$1" | jq -r '.Keys | keys[]' | sort; }

# got_all NAME FILE, got_none NAME FILE: the file is one that as_keys has written.
got_all() { test -z "$(comm -13 <(keys_at "$1") "$2")"; }
got_none() { test -s "$2" && test -z "$(comm -12 <(keys_at "$1") "$2")"; }

# keeps COUNT [FLAGS]: the provider has that many keys on its schedule.
keeps() { stat_is ".schedule.keys == $1" "${@:2}"; }

# state_is STATE CID [DESTINATION]
state_is() {
	json_is "[.Destinations[] | select(.Name | test(\"${3-}\")) | .State] | unique == [\"$1\"]" ipfs provide status --enc=json "$2"
}

# restart_with FILTER: restarts the daemon with an edited config.
restart_with() { kill_daemon && edit_config "$1" && launch_daemon; }
