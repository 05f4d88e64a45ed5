#!/usr/bin/env bash

test_description="Herald works from an archive, from a clone, and in another module's Kubo"

# Sharness moves HOME, where Go looks for its caches. Nothing is downloaded or
# compiled anew, and binaries without debug data link sooner.
GOCACHE=$(go env GOCACHE) GOMODCACHE=$(go env GOMODCACHE) GOENV=$(go env GOENV)
export GOCACHE GOMODCACHE GOENV GOPROXY=off GOFLAGS="-buildvcs=false -ldflags=-w"
unset MAKEFLAGS

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/test-lib.sh"

# The trash directory is inside the checkout.
outside=$(mktemp -d)
cleanup rm -rf "$outside"

# provides NAME DIRECTORY: the ipfs there runs Herald, with its commands.
provides() {
	local PATH=$2:$PATH WORK_DIR=$outside root
	cd "$outside" && test "$(command -v ipfs)" = "$2/ipfs" &&
		init_node "$1" && ipfs version --all | grep "^Herald version: " &&
		join_swarm && launch_daemon &&
		root=$(add_blocks 20 "$1") && ipfs provide wait --timeout=1m -r "$root" &&
		dag_cids "$root" | swarm wait && kill_daemon
}

test_expect_success "only version --all names Herald, and only with the plugin enabled" '
	init_node && ipfs version --all >all && ipfs version --enc=json >json &&
	version=$(sed -n "s/^Herald version: //p" all) && test -n "$version" &&
	json_is ".Herald == \"$version\" and .Version != null" ipfs version --all --enc=json &&
	set_plugin off && ipfs version --enc=json | test_cmp json - &&
	grep -v ^Herald all >expected && ipfs version --all | test_cmp expected -
'

test_expect_success "make dist builds an archive with its checksum" '
	start_swarm -servers 5 &&
	make -C "$PROJECT_DIR" dist DIST_DIR="$outside/dist" DIST_TARGETS="$(go env GOOS)/$(go env GOARCH)" DIST_ENV= &&
	cd "$outside/dist" && shasum -a 256 -c SHA256SUMS &&
	tar -xzf "herald_v${version}_"*.tar.gz -C "$outside"
'

test_expect_success "it has notices for Go and for every module in the binary" '
	cd "$outside/herald" && test -s "licenses/$(go env GOVERSION)/LICENSE" &&
	go version -m ipfs | awk "\$1 == \"dep\" { print \$2 \"@\" \$3 }" >"$outside/modules" &&
	grep -q kubo@ "$outside/modules" &&
	(cd licenses && xargs ls <"$outside/modules" >/dev/null)
'

test_expect_success "the unpacked binary provides content" 'provides unpacked "$outside/herald"'

# The repository is made from the working files, so that uncommitted changes are tested too.
test_expect_success "so does a clone after make install" '
	git init -q "$outside/origin" && cd "$outside/origin" &&
	git --work-tree="$PROJECT_DIR" add --all &&
	git -c user.name=test -c user.email=test@example.com commit -qm snapshot &&
	cd "$outside" && git clone -q "file://$outside/origin" clone &&
	make -C clone install PREFIX="$outside/prefix" && rm -rf clone &&
	provides installed "$outside/prefix/bin"
'

# Copying go.mod and go.sum stands in for go mod tidy, which needs the network.
test_expect_success "so does another module's Kubo, beside a plugin of its own" '
	mkdir "$outside/custom" && cd "$outside/custom" &&
	cp "$PROJECT_DIR/sharness/t0720-data/main.go.txt" main.go &&
	cp "$PROJECT_DIR/go.mod" "$PROJECT_DIR/go.sum" . &&
	go mod edit -module example.com/custom -require herald@v0.0.0 -replace "herald=$PROJECT_DIR" &&
	go build -o ipfs . &&
	provides other "$outside/custom" && grep "greeter has started" "$outside/other.log"
'

test_expect_success "that Kubo checks, hides and runs a router type of its own" '
	cd "$WORK_DIR" && init_node third && route_all off && add_router off "{\"Type\": \"none\"}" && route provide mine &&
	add_router mine "{\"Type\": \"printer\", \"Parameters\": {\"Lable\": \"x\", \"Token\": \"hunter2\"}}" &&
	test_must_fail ipfs routing check >out && grep "unknown router type \"printer\"" out &&
	PATH=$outside/custom:$PATH &&
	test_must_fail ipfs routing check >out && grep "did you mean \"Label\"" out &&
	ipfs config --json Routing.Routers.mine.Parameters.Lable null && ipfs config Routing.Routers.mine.Parameters.Label printed &&
	ipfs config show >shown && ! grep hunter2 shown &&
	launch_daemon && root=$(add_blocks 1 third) && ipfs provide wait --timeout=1m "$root" &&
	grep "^printed $root" third.log && routing_is mine provide ".Type == \"printer\" and .Calls >= 1" && kill_daemon
'

cd "$WORK_DIR" || exit
test_done
