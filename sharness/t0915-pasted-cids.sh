#!/usr/bin/env bash

test_description="The provide commands read CIDs as people paste them"

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/test-lib.sh"

answered() { ipfs provide status --enc=json "$@" | jq -r .Cid; }

test_expect_success "status is quiet about a LAN with nobody in it" '
	start_swarm -servers 5 && init_node && join_swarm && launch_daemon &&
	mkdir site && echo page >"site/my page" && root=$(ipfs add -rQ site) && page=$(ipfs refs "$root") && ipfs provide wait &&
	ipfs provide status "$root" >out && grep "wan  *provided" out && ! grep lan out &&
	json_is ".Destinations[1] | .Name == \"lan\" and .Empty" ipfs provide status --enc=json "$root"
'

test_expect_success "blank lines, a BOM, spaces, CR, URLs and paths are read" '
	printf "\357\273\277%s \r\n\n%s\r\n/ipfs/%s/my page\n" "$root" "https://gateway.example/ipfs/$root/my%20page?x=1" "$root" >pasted &&
	printf "%s\n" "$root" "$page" "$page" >expected && answered <pasted >actual && test_cmp expected actual &&
	answered "$root" "ipfs://$page" "/ipfs/$root/my page" >actual && test_cmp expected actual &&
	ipfs provide wait - <pasted | grep "^2 CIDs announced" &&
	ipfs provide once <pasted | grep "^queued 2 " && ipfs routing provide <pasted
'

test_expect_success "so is the output of pin ls" '
	ipfs pin ls --names >pins && cut -d" " -f1 pins >expected && answered <pins >actual && test_cmp expected actual
'

test_expect_success "a truncated CID is named with its line, and the others are answered" '
	printf "%s\n\n%s\n%s\n" "$root" "${root:0:30}" "$page" >cut && message="line 3: invalid CID \"${root:0:30}\"" &&
	fails_with "$message" ipfs provide status <cut && test "$(grep -c provided out)" = 2 &&
	fails_with "$message" ipfs provide wait - <cut && grep "2 CIDs announced" err &&
	swarm reset && fails_with "$message" ipfs provide once <cut && swarm wait "$root" "$page" &&
	fails_with "cannot be followed" ipfs provide status "/ipfs/$root/absent"
'

test_expect_success "wait reads standard input only for -, and warns if some is left" '
	absent=$(echo absent | ipfs add -Q --only-hash) &&
	echo "$absent" | fails_with "its block is not stored" ipfs provide wait - &&
	fails_with "holds no CID" ipfs provide wait - </dev/null &&
	echo "$absent" | ipfs provide wait 2>err && grep "^Warning: standard input was not read" err &&
	ipfs provide wait <cut 2>err && grep "^Warning: standard input was not read" err &&
	mkfifo open && ipfs provide wait <>open 2>err && test_must_be_empty err
'

test_done
