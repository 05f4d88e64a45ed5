#!/usr/bin/env bash

test_description="Herald provides under every built-in routing type that has a DHT"

. "$(dirname "$0")/lib/provide.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# provides SEED [FLAGS of ipfs daemon]: Herald runs, and a new DAG is held.
provides() {
	launch_daemon "${@:2}" && dag_cids "$(add_blocks 20 "$1")" | swarm wait &&
		ipfs routing reprovide && stat_is ". != null"
}

test_expect_success "start a swarm" 'start_swarm -servers 25 && init_node && join_swarm'

for type in auto autoclient dhtclient dhtserver; do
	test_expect_success "Routing.Type=$type" '
		ipfs config Routing.Type "$type" && provides "$type" && kill_daemon
	'
done

test_expect_success "daemon --routing overrides the config, both ways" '
	launch_daemon --routing=none && waiting=$(put_block waiting) && kill_daemon &&
	ipfs config Routing.Type none && provides flag --routing=dht &&
	swarm wait "$waiting" && kill_daemon
'

test_expect_success "the accelerated client" '
	edit_config ".Routing.Type = \"dht\" | .Routing.AcceleratedDHTClient = true" &&
	provides accelerated && kill_daemon && stop_swarm
'

test_expect_success "a private swarm, on the LAN DHT with the real filters" '
	unset TEST_DHT_STUB && init_node private &&
	printf "/key/swarm/psk/1.0.0/\n/base16/\n%064d\n" 7 >private/swarm.key &&
	start_swarm lan -servers 5 -protocol lan -swarm-key private/swarm.key && join_swarm &&
	edit_config ".Routing.Type = \"dhtclient\" | .Routing.LoopbackAddressesOnLanDHT = true" &&
	provides private &&
	json_is ".Coverage == 1" swarm placement "$(add_blocks 1 awaited --fast-provide-wait)" &&
	stat_is ".connectivity.status == \"online\"" --lan &&
	stat_is ".connectivity.status == \"online\"" &&
	stat_is ".connectivity.status != \"online\"" --router=wan
'

test_done
