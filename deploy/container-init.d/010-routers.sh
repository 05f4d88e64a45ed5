#!/bin/sh
# Kubo's image runs these scripts in order before each start of the daemon. The
# Routing section may be unfinished between them, which only prints warnings.
set -e
[ -n "$ROUTER_ENDPOINT" ] || exit 0

ipfs config Routing.Routers.amino.Type dht
ipfs config Routing.Routers.amino.Parameters.Mode auto
ipfs config --json Routing.Routers.amino.Parameters.PublicIPNetwork true

ipfs config Routing.Routers.index.Type http
ipfs config Routing.Routers.index.Parameters.Endpoint "$ROUTER_ENDPOINT"

ipfs config Routing.Routers.both.Type parallel
ipfs config --json Routing.Routers.both.Parameters.Routers \
	'[{"RouterName": "amino"}, {"RouterName": "index"}]'
