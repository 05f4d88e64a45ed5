#!/usr/bin/env bash

test_description="Prometheus metrics are true, and cover the alert rules, dashboard and docs"

. "$(dirname "$0")/lib/test-lib.sh"
. "$PROJECT_DIR/sharness/lib/routers.sh"

MONITORING=$PROJECT_DIR/docs/monitoring
command -v promtool >/dev/null && test_set_prereq PROMTOOL

scrape() { curl -fsS "http://127.0.0.1:$(cut -d/ -f5 "$IPFS_PATH/api")/debug/metrics/prometheus" >metrics; }

# sum_is PATTERN VALUE: the series that start with the pattern add up to the value.
sum_is() { scrape && awk -v start="$1" -v want="$2" 'index($0, start) == 1 { sum += $NF; n++ } END { exit !(n && sum == want) }' metrics; }

counts_failures() { scrape && grep -E '^herald_provider_failures_total.cause="(dial|reset)",destination="wan". [1-9]' metrics; }

# names_in FILE...: the metrics that the files name.
names_in() { grep -ohE '\b(herald|provider|ipfs)_[a-z_]+' "$@" | sort -u; }

exported() { scrape && sed -E '/^#/d; s/[{ ].*//' metrics | sort -u; }

test_expect_success "the queue shows while there is no network" '
	start_swarm lan -servers 3 -protocol lan -seed 1 && swarm bootstrap >lan-peers &&
	start_swarm wan -servers 8 &&
	init_node && launch_daemon && add_blocks 300 metrics &&
	keys=$(ipfs refs local | wc -l) &&
	wait_for sum_is "herald_provider_queued_keys{destination=\"wan\"}" "$keys" &&
	sum_is herald_provider_online 0 && sum_is "provider_provides_total{dht=\"wan\"}" 0
'

test_expect_success "a key that goes to two DHTs is one provide" '
	swarm bootstrap | xargs ipfs swarm connect && wait_for sum_is "herald_provider_online{destination=\"wan\"}" 1 &&
	xargs ipfs swarm connect <lan-peers &&
	wait_for sum_is herald_provider_keys_total $((2 * keys)) &&
	sum_is provider_provides_total "$keys" &&
	sum_is herald_provider_queued_keys 0
'

test_expect_success "records and holders are those of the servers" '
	sum_is "herald_provider_records_total{destination=\"wan\"}" "$(swarm report | jq .Records)" &&
	sum_is "herald_provider_holders{destination=\"wan\"}" 8 &&
	sum_is "herald_provider_fewest_holders{destination=\"lan\"}" 3
'

test_expect_success "a dead server counts as a failure" '
	! counts_failures &&
	swarm kill 0 && add_blocks 10 failure && ipfs provide wait &&
	wait_for counts_failures
'

test_expect_success "custom routing adds the routers, and names the destinations" '
	kill_daemon && join_swarm &&
	route_all amino && add_router amino "{\"Type\": \"dht\", \"Parameters\": {\"Mode\": \"client\", \"PublicIPNetwork\": true}}" &&
	launch_daemon && root=$(add_blocks 10 custom) && ipfs provide wait -r "$root" | grep "11 CIDs announced to amino" &&
	stat_is ".operations.past.records_provided > 0" --router amino &&
	ipfs routing findprovs -n 1 "$root" &&
	wait_for sum_is "herald_router_calls_total{method=\"find-providers\",router=\"amino\",type=\"dht\"}" 1
'

test_expect_success "every metric of the rules and the dashboard is exported" '
	jq -e ".panels | length > 0" "$MONITORING/dashboard.json" &&
	names_in "$MONITORING/alerts.yml" "$MONITORING/dashboard.json" >named && grep -q herald_router named &&
	exported >exported && comm -23 named exported >unknown && test_must_be_empty unknown
'

test_expect_success "the docs list exactly the metrics that Herald exports" '
	grep -E "^(herald_|provider_provides_total)" exported >ours &&
	names_in "$MONITORING.md" >documented && test_cmp ours documented
'

test_expect_success PROMTOOL "rules and dashboard queries are valid, and alerts fire when they should" '
	jq "{groups: [{name: \"dashboard\", rules: [.panels[].targets[] | {record: \"query\", expr: (.expr | gsub(\"[$]__rate_interval\"; \"5m\"))}]}]}" \
		"$MONITORING/dashboard.json" >dashboard.yml &&
	promtool check rules --lint=none "$MONITORING/alerts.yml" dashboard.yml &&
	promtool test rules "$MONITORING/alerts_test.yml"
'

test_done
