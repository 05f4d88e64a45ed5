#!/usr/bin/env bash

test_description="ipfs config builds, keeps and mends the Routing section"

. "$(dirname "$0")/lib/config.sh"
. "$(dirname "$0")/lib/test-lib.sh"

test_expect_success "a config is built step by step, with warnings until it is whole" '
	init_node &&
	ipfs config Routing.Type custom >out 2>err && test_must_be_empty out && has_all err "warning: Routing.Routers" "will refuse" &&
	ipfs config --json Routing.Routers.off "{\"Type\": \"none\"}" 2>err &&
	ipfs config Routing.Routers.wan.Type dht 2>err &&
	ipfs config Routing.Routers.wan.Parameters.Concurrency 7 2>err &&
	ipfs config Routing.Routers.wan.Parameters.PublicIPNetwork true 2>err &&
	for method in provide find-providers find-peers get-ipns; do
		ipfs config Routing.Methods.$method.RouterName wan 2>err || return 1
	done &&
	has_all err "Routing.Methods.put-ipns" &&
	ipfs config Routing.Methods.put-ipns.RouterName off 2>err && test_must_be_empty err &&
	config_is ".Routing.Routers | .wan.Parameters == {Concurrency: 7, PublicIPNetwork: true} and .off.Parameters == {}" &&
	test "$(ipfs config routing.routers.wan.parameters.concurrency)" = 7
'

test_expect_success "so are a list and a group" '
	ipfs config "Routing.Routers.wan.Parameters.QueryFilter.Deny[0]" 192.0.2.0/24 &&
	ipfs config Routing.Routers.g.Type parallel &&
	ipfs config "Routing.Routers.g.Parameters.Routers[0].RouterName" wan &&
	ipfs config --json "Routing.Routers.g.Parameters.Routers[1]" "{\"RouterName\": \"off\"}" &&
	config_is ".Routing.Routers.g.Parameters.Routers | map(.RouterName) == [\"wan\", \"off\"]" && ipfs routing check
'

test_expect_success "a value that would lock stock Kubo out is refused" '
	cp node/config before &&
	test_must_fail ipfs config --json Routing "$(cat "$SAMPLES/nameless-router.json")" 2>err && has_all err "listed by name" &&
	test_must_fail ipfs config --json Routing.Routers.wan.Parameters.Mode 3 2>err && has_all err "must be text" &&
	test_must_fail ipfs config Routing.Typo custom &&
	test_cmp before node/config
'

routing() { jq -cS .Routing.Routers,.Routing.Methods "$IPFS_PATH/config"; }
peer=/ip4/127.0.0.1/tcp/1/p2p/12D3KooWGC6TvWhfapngvX6wvJHMYvKpDMXPb3ZnCZ6dMoaMtimQ

rewrite_all() {
	routing >before &&
		ipfs config profile apply randomports >/dev/null && ipfs config profile apply test >/dev/null &&
		ipfs bootstrap add "$peer" && config_is '.Bootstrap | length == 1' && ipfs bootstrap rm all &&
		ipfs config Datastore.StorageMax 11GB &&
		ipfs config show >shown && ipfs config replace shown &&
		routing >after && test_cmp before after
}

test_expect_success "Kubo's rewrites leave routers as written" '
	use_sample documented-spellings ".Routers.near.Parameters.Concurrency = 5 | .Methods.provide.RouterName = \"near\"
		| del(.Routers.web, .Routers.both.Parameters.Routers[1])" &&
	rewrite_all &&
	ipfs key rotate --oldkey=old >/dev/null && routing >after && test_cmp before after
'

test_expect_success "they do under a daemon too, which sends its warnings to the client" '
	launch_daemon && rewrite_all &&
	ipfs swarm filters add /ip4/192.0.2.0/ipcidr/24 && routing >after && test_cmp before after &&
	ipfs config Routing.Routers.near.Parameters.Concurency 5 2>err && has_all err "did you mean \"Concurrency\"" &&
	ipfs config --json Routing.Routers.near.Parameters.Concurency null 2>err && ! grep Concurency err node/config &&
	ipfs config "Routing.Routers.both.Parameters.Routers[0].Timeout" 2m &&
	ipfs bootstrap add "$peer" && ipfs bootstrap rm all &&
	config_is ".Routing.Routers.both.Parameters.Routers == [{Name: \"near\", IgnoreError: true, Timeout: \"2m\"}]"
'

test_expect_success "a file broken under a daemon does not break its config commands" '
	edit_config ".Routing.Routers.near.Parameters = null" &&
	ipfs config Datastore.StorageMax 12GB && test "$(ipfs config Datastore.StorageMax)" = 12GB &&
	ipfs config Routing.Routers.near.Parameters.Mode client &&
	kill_daemon && has_all node.log
'

test_expect_success "config replace removes what the file leaves out" '
	ipfs config show | jq --slurpfile r "$SAMPLES/office-lan.json" ".Routing = \$r[0] | .Routing.Routers.office.Parameters.Resiliency = 4" >new &&
	ipfs config replace new >out 2>err && test_must_be_empty out && test_must_be_empty err &&
	config_is "(.Routing.Routers | keys) == [\"office\"] and .Routing.Routers.office.Parameters.Resiliency == 4 and .Identity.PrivKey"
'

test_expect_success "secrets are hidden from what is shown, and survive its return" '
	use_sample dht-and-sidecar ".Routers.sidecar.Parameters += {Endpoint: \"http://me:hunter2@127.0.0.1:1\", Headers: {Token: \"hunter2\"}}" &&
	routing >before &&
	ipfs config show >shown && ipfs config Routing >section && ipfs config profile apply --dry-run test >applied &&
	has_all shown "\"Token\": \"(hidden)\"" && has_all applied "(hidden)@127.0.0.1" && ! grep hunter2 shown section applied &&
	ipfs config replace shown && ipfs config --json Routing "$(cat section)" && routing >after && test_cmp before after &&
	test "$(ipfs config Routing.Routers.sidecar.Parameters.Headers.Token)" = hunter2
'

test_expect_success "a hidden secret that the repo does not have is refused" '
	cp node/config before && jq ".Datastore.StorageMax = \"1GB\" | .Routing.Routers |= . + {copy: .sidecar}" shown >copied &&
	test_must_fail ipfs config replace copied 2>err && has_all err "Routing.Routers.copy.Parameters" "give the real value" &&
	test_cmp before node/config
'

while IFS='|' read -r name breakage; do
	test_expect_success "$name locks nobody out" '
		use_sample office-lan "$breakage" && routing >before &&
		{
			ipfs config show >shown && ipfs config Routing.Routers >/dev/null &&
			ipfs config Datastore.StorageMax 13GB && ipfs bootstrap rm all &&
			echo data | ipfs add --quiet && EDITOR=true ipfs config edit &&
			test_must_fail ipfs config show --expand-auto
		} 2>err &&
		has_all err "warning: Routing.Routers" && routing >after && test_cmp before after &&
		ipfs config replace new && ipfs routing check &&
		use_sample office-lan "$breakage" &&
		ipfs config --json Routing.Routers "{\"office\": {\"Type\": \"none\"}}" && ipfs routing check
	'
done <<'EOF'
null Parameters|.Routers.office.Parameters = null
a numeric timeout|.Routers.g = {Type: "parallel", Parameters: {Timeout: 20, Routers: []}}
a nameless router|.Routers = .Routers.office
EOF

test_expect_success "stock Kubo opens what ipfs config wrote, and no stray file is left" '
	set_plugin off && ipfs config Routing.Type && ! ls -A node | grep stand-in
'

test_done
