# shellcheck shell=bash
# Questions about the IPNS names of the node in use.

# outlet_is NAME FILTER: json_is for one destination of ipfs name stat.
outlet_is() { json_is ".Destinations[] | (., .Routers[]?) | select(.Name == \"$1\") | $2" ipfs name stat --enc=json; }

# entry_of NODE NAME FIELD: reads the record that the node finds.
entry_of() { on "$1" ipfs name get "$2" | on "$1" ipfs name inspect --enc=json | jq -r ".Entry.$3"; }

# dht_router true|false: prints the entry of a public or a LAN DHT.
dht_router() { jq -n --argjson public "$1" '{Type: "dht", Parameters: {Mode: "client", PublicIPNetwork: $public}}'; }

# host_of ROUTER: the name under which a test router is shown as a delegated publisher.
host_of() { url_of "$1" | sed 's|^http://||'; }

# stored_is ROUTER NAME FILTER: json_is for the last record that a test router stored.
stored_is() { ledger_is "$1" ".Names[\"$2\"] | . != null and ($3)"; }
