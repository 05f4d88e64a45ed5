#!/bin/sh
set -e
[ -n "$ROUTER_ENDPOINT" ] || exit 0

ipfs config Routing.Methods.provide.RouterName both
for method in find-providers find-peers get-ipns put-ipns; do
	ipfs config "Routing.Methods.$method.RouterName" amino
done
ipfs config Routing.Type custom
