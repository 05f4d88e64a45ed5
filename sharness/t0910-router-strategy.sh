#!/usr/bin/env bash

test_description="Each router gets the keys of its own Strategy, and none that a denylist names"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/ipni.sh"
. "$(dirname "$0")/lib/content.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# got_exactly NAME: the CIDs on standard input.
got_exactly() { as_keys >expected && keys_at "$1" >actual && test_cmp expected actual; }
roots() { ipfs pin ls --quiet --type=recursive; }
lists_pins() { pinned_cids >pins && wait_for indexer_lists pins; }

test_expect_success "a Strategy that cannot be honoured is refused or reported" '
	start_router few && start_router many && start_indexer && init_node && fix_address && use_ipni "{\"Strategy\": \"pinned\", \"ListenAddr\": \"/ip4/127.0.0.1/tcp/0\"}" &&
	add_router few "$(http_router few "{\"Strategy\": \"root\"}")" && add_router many "$(http_router many "{\"Strategy\": \"all\"}")" &&
	add_router every "$(group parallel few many index)" && route provide every &&
	test_must_fail ipfs routing check >out 2>&1 && grep "few.Parameters.Strategy" out &&
	edit_config ".Routing.Routers.few.Parameters.Strategy = \"roots\"" && ipfs routing check &&
	jq ".Provide.DHT.SweepEnabled = false" "$IPFS_PATH/config" >legacy &&
	test_must_fail ipfs routing check legacy >out 2>&1 && grep "many.Parameters.Strategy" out &&
	jq ".Routing.Methods |= (.provide.RouterName = \"many\" | .[\"get-ipns\"].RouterName = \"few\")" "$IPFS_PATH/config" >unused &&
	ipfs routing check unused >out 2>&1 && grep "few.Parameters.Strategy" out
'

test_expect_success "new keys go where they are covered" '
	edit_config "del(.Routing.Routers.few.Parameters.Strategy) | .Provide.Strategy = \"roots\"" && launch_daemon &&
	pin=$(add_blocks 10 pinned --fast-provide-wait) && leaf=$(ipfs refs "$pin" | head -n 1) &&
	loose=$(add_blocks 10 loose --pin=false --fast-provide-wait) && echo "$loose" >cids && router_has many cids &&
	ipfs provide wait && roots | got_exactly few && ipfs refs local | got_exactly many && lists_pins
'

test_expect_success "wait, status and stat tell the routers apart" '
	ipfs provide wait "$leaf" | grep "^1 CID announced to many, index$" &&
	ipfs provide wait -r "$pin" | grep "^11 CIDs announced to few, many, index$" &&
	state_is not-covered "$leaf" few && state_is provided "$leaf" "many|index" &&
	keeps 2 --router few && keeps 12 --router index && keeps "$(ipfs refs local | wc -l)" --router many
'

test_expect_success "a router that is down holds up no key that it does not get" '
	behave few status=503 && ipfs provide wait -r "$(add_blocks 2 other --pin=false --fast-provide-wait)" && behave few
'

test_expect_success "sweeps and removals keep to each Strategy" '
	gone=$(add_blocks 5 gone) && lists_pins && ipfs pin rm "$gone" && lists_pins && ipfs provide wait &&
	state_is provided "$gone" many && state_is not-covered "$gone" "few|index" &&
	reset_router few && reset_router many && ipfs routing reprovide &&
	roots >cids && wait_for router_has few cids && ipfs refs local >cids && wait_for router_has many cids && roots | got_exactly few
'

test_expect_success "provide once --router sends to that router alone" '
	reset_router few && reset_router many &&
	ipfs provide once --router few "$loose" && ipfs provide wait &&
	echo "$loose" | got_exactly few && ledger_is many ".Keys == {}" && lists_pins &&
	fails_with "few, many, index" ipfs provide once --router nowhere "$loose"
'

test_expect_success "a change of Strategy sends or withdraws only the difference" '
	reset_router few && reset_router many &&
	restart_with ".Routing.Routers |= (.few.Parameters.Strategy = \"pinned\" | .index.Parameters.Strategy = \"roots\")" &&
	ipfs provide wait && ipfs refs "$pin" | got_exactly few && ledger_is many ".Keys == {}" &&
	roots >cids && wait_for indexer_lists cids
'

test_expect_success "what a denylist names is withdrawn at the start" '
	mkdir "$IPFS_PATH/denylists" && list=$IPFS_PATH/denylists/test.deny && echo "/ipfs/$leaf" >"$list" &&
	restart_with ".Routing.Routers.index.Parameters.Strategy = \"pinned\"" &&
	{ roots && ipfs refs "$pin" | grep -v "$leaf"; } >cids && wait_for indexer_lists cids &&
	state_is denied "$leaf" && ipfs provide status "$leaf" | grep "denied by line 1 of" &&
	fails_with "$leaf is not provided by this node: it is denied" ipfs provide wait "$leaf" &&
	fails_with "cannot provide $leaf: it is denied" ipfs provide once "$leaf" &&
	fails_with "cannot provide $leaf: it is denied" ipfs routing provide "$leaf" &&
	ipfs provide wait -r "$pin" | grep "^10 CIDs .* skipped 1 "
'

test_expect_success "and when a rule is appended, hashed or not" '
	future=$(add_blocks 3 future --only-hash) && second=$(tail -n 1 cids) &&
	echo "//$(printf %s/ "$(ipfs cid format -v 1 -b base32 "$future")" | sha256sum | cut -d" " -f1)" >>"$list" &&
	echo "/ipfs/$second" >>"$list" && grep -v "$second" cids >rest && wait_for indexer_lists rest &&
	add_blocks 3 future --fast-provide-wait && ipfs provide wait &&
	echo "$future" | as_keys >denied && got_none few denied && got_none many denied && state_is denied "$future"
'

test_expect_success "a rule that allows it again has it announced again" '
	echo "!/ipfs/$leaf" >>"$list" && echo "$leaf" | as_keys >allowed &&
	reset_router many && wait_for got_all many allowed
'

test_done
