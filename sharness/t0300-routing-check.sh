#!/usr/bin/env bash

test_description="A bad Routing section is refused by routing check and by the daemon"

. "$(dirname "$0")/lib/config.sh"
. "$(dirname "$0")/lib/test-lib.sh"

cycle='.Routers.a = {Type: "parallel", Parameters: {Routers: [{RouterName: "b"}]}}
	| .Routers.b = {Type: "sequential", Parameters: {Routers: [{RouterName: "a"}]}}
	| .Methods.provide.RouterName = "a"'

test_expect_success "a file is checked with no repo" '
	ipfs routing check "$SAMPLES/office-lan.json" >out && has_all out "is valid" &&
	ipfs routing check "$SAMPLES/documented-spellings.json" >out && has_all out "spelled RouterName" "with 2 warnings" &&
	test_expect_code 1 ipfs routing check "$SAMPLES/excerpt-with-comment.json" >out &&
	has_all out "line 7: JSON does not allow a comment" "Routing.Methods.find-peers" &&
	test_must_fail ipfs routing check 2>err && has_all err "ipfs init"
'

test_expect_success "the file may be a link, a pipe or standard input" '
	mkdir links && cp "$SAMPLES/office-lan.json" links/real && ln -s real links/link &&
	ipfs routing check links/link && ipfs routing tree <(cat links/real) >out && has_all out "office (dht)" &&
	ipfs routing check - <links/real
'

test_expect_success "--enc=json gives one document, and the same exit status" '
	test_expect_code 1 ipfs routing check --enc=json "$SAMPLES/old-reframe.json" >out &&
	jq -es "length == 1 and .[0].Valid == false and (.[0].Problems | length) == 2" out &&
	json_is ".Valid and .Problems == []" ipfs routing check --enc=json "$SAMPLES/office-lan.json"
'

test_expect_success "the daemon lists every problem, and starts nothing" '
	init_node &&
	use_sample office-lan "$cycle | .AcceleratedDHTClient = true | .Routers.x = {Type: \"http\", Parameters: null}" &&
	daemon_refuses &&
	has_all err "a -> b -> a" "Routing.AcceleratedDHTClient" "Routing.Routers.x.Parameters" "is null" &&
	test_expect_code 1 ipfs routing check >out && has_all out "a -> b -> a"
'

test_expect_success "--routing decides whether the routers matter" '
	use_sample office-lan "$cycle" &&
	launch_daemon --routing=dht && kill_daemon && has_all node.log "warning: " "a -> b -> a" &&
	use_sample office-lan "$cycle | .Type = \"none\"" &&
	daemon_refuses --routing=custom && has_all err "a -> b -> a"
'

test_expect_success "an offline daemon starts with an unfinished section, and any daemon with a stray key" '
	use_sample office-lan "del(.Methods.provide)" &&
	launch_daemon --offline && kill_daemon && has_all node.log "warning: Routing.Methods.provide" &&
	edit_config ".Routing = {Type: \"dht\", Stray: 1, DelegatedRouters: [\"no-url\"]}" &&
	launch_daemon && kill_daemon && has_all node.log "warning: Routing.Stray" "warning: Routing.DelegatedRouters[0]"
'

test_expect_success "check and migrate fit 80 columns" '
	use_sample old-reframe "$cycle" &&
	test_must_fail ipfs routing check >out && ipfs routing migrate >>out &&
	edit_config ".Routing = {Type: \"dht\"}" && ipfs routing migrate --expand >>out &&
	has_all out "Left to mend" provide-group && ! grep -E "^.{81}" out
'

test_expect_success "--for-stock fails for a config that stock refuses, and passes one that it takes" '
	edit_config ".Routing = {Type: \"dht\"}" && ipfs routing check --for-stock &&
	use_sample office-lan ".Routers.kept = {Type: \"cache\", Parameters: {RouterName: \"office\"}} | .Methods[\"find-peers\"].RouterName = \"kept\"" &&
	ipfs routing check &&
	test_expect_code 1 ipfs routing check --for-stock >out && has_all out "error: Routing.Routers.kept.Type" &&
	set_plugin off && test_expect_code 1 timeout 30 ipfs daemon 2>err && has_all err "unknown router type" && set_plugin on
'

test_expect_success "a replication interval above the republish period is reported" '
	use_sample office-lan ".Routers.office.Parameters.RecordReplicationInterval = \"5h\"" &&
	ipfs routing check >out && has_all out "warning: Routing.Routers.office.Parameters.RecordReplicationInterval" Ipns.RepublishPeriod
'

test_expect_success "letter case does not matter, and Parameters may be left out" '
	use_sample office-lan ".Type = \"Custom\" | .Routers.office.Type = \"DHT\" | .Routers.off = {type: \"None\"}
		| .Methods[\"put-ipns\"] = {routername: \"off\"}" &&
	cp node/config before && launch_daemon && test_cmp before node/config
'

test_expect_success "such a daemon still has Kubo's datastore metrics" '
	curl -fsS "http://127.0.0.1:$(cut -d/ -f5 node/api)/debug/metrics/prometheus" >metrics &&
	grep -q "^ipfs_fsrepo_datastore_get_total [1-9]" metrics
'

test_expect_success "check and tree work beside a daemon, and through its API" '
	ipfs routing check &&
	ipfs routing tree >local && has_all local "office (dht)" "Mode=server" "BucketSize=20" "off (none)" &&
	api=$(cat node/api) &&
	on elsewhere ipfs --api "$api" routing tree >remote && test_cmp local remote &&
	on elsewhere ipfs --api "$api" routing check &&
	test_expect_code 1 ipfs --api "$api" routing check "$SAMPLES/numeric-timeout.json" >out && has_all out "\"20s\"" &&
	on elsewhere ipfs --api "$api" routing schema | jq -e ".definitions.router" >/dev/null &&
	kill_daemon
'

test_expect_success "no secret is shown" '
	use_sample dht-and-sidecar ".Routers.sidecar.Parameters.Headers = {Authorization: \"Bearer hunter2\"}" &&
	{ ipfs routing tree && ipfs routing tree --enc=json; } >out && has_all out "Authorization: (hidden)" &&
	edit_config ".Routing.Routers.sidecar.Parameters |= . + {Headers: \"hunter2\", Header: \"hunter2\", Endpoint: \"ftp://u:hunter2@h\"}" &&
	test_must_fail ipfs routing check >>out && daemon_refuses &&
	! grep hunter2 out err
'

test_expect_success "an unset variable of HeadersFromEnv is a warning to check, and stops a daemon that needs it" '
	unset hunter2 && header=Routing.Routers.web.Parameters.HeadersFromEnv.X-Key &&
	use_sample office-lan ".Routers.web = {Type: \"http\", Parameters: {Endpoint: \"http://127.0.0.1:1\", HeadersFromEnv: {\"X-Key\": \"hunter2\"}}}" &&
	launch_daemon && kill_daemon &&
	edit_config ".Routing.Methods[\"find-peers\"].RouterName = \"web\"" &&
	ipfs routing check >checked && has_all checked "warning: $header" "is not set" &&
	hunter2=token ipfs routing check >out && has_all out "is valid." &&
	launch_daemon --offline && kill_daemon &&
	daemon_refuses && has_all err "error: $header" "is not set" && ! grep hunter2 checked err &&
	edit_config ".Routing.Routers.web.Parameters.Retries = -1" &&
	daemon_refuses && has_all err "error: $header" "Parameters.Retries"
'

test_expect_success "a config that is not JSON gets a line number from any command" '
	use_sample office-lan && cp node/config good &&
	sed "2s|\$| // mine|" good >node/config &&
	test_expect_code 1 ipfs routing check >out && has_all out "line 2: JSON does not allow a comment" &&
	daemon_refuses && has_all err "line 2" "ipfs config edit" &&
	EDITOR="cp good" ipfs config edit && ipfs routing check
'

test_expect_success "daemon --init-config keeps our parameters, and refuses before it makes a repo" '
	jq ".Routing.Routers.office.Parameters.Concurrency = 7" good >initial &&
	jq ".Routing.Routers.office.Parameters = null | .Routing.Methods = {}" good >bad &&
	use_node fresh &&
	daemon_refuses --init --init-config=bad && has_all err "is null" && test ! -e fresh/config &&
	launch_daemon --init --init-config=initial && kill_daemon &&
	config_is ".Routing.Routers.office.Parameters.Concurrency == 7"
'

test_done
