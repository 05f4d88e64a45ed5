# shellcheck shell=bash
# A private DHT, "acme", as the router of the node in use.

# shellcheck disable=SC2034 # used by the tests
ACME=/acme/kad/1.0.0

# acme_router PARAMETERS: routes all methods to a client that joins through the swarm in use.
acme_router() {
	local peers
	peers=$(swarm bootstrap) && route_all acme &&
		add_router acme "$(jq -n --arg peers "$peers" --argjson more "$1" '{Type: "dht", Parameters:
			({Mode: "client", PublicIPNetwork: true, ProtocolPrefix: "/acme", BootstrapPeers: ($peers | split("\n"))} + $more)}')"
}

# counters_are FILTER: json_is for an object of the router's counters.
counters_are() { json_is ".Counters | map({(.Name): .Value}) | add | $1" ipfs routing stat --enc=json acme; }

# server_address NUMBER, server_id NUMBER: of the swarm in use.
server_address() { swarm servers | awk -v number="$1" '$1 == number { print $3 }'; }
server_id() { basename "$(server_address "$1")"; }
