#!/usr/bin/env bash

test_description="The container scripts and the systemd unit run Herald"

# Sharness moves HOME, where Go looks for its module cache.
KUBO_DIR=$(cd "$(dirname "$0")/.." && go list -m -f '{{.Dir}}' github.com/ipfs/kubo)

. "$(dirname "$0")/lib/routers.sh"
. "$(dirname "$0")/lib/test-lib.sh"

DEPLOY=$PROJECT_DIR/deploy

test_expect_success "the Dockerfile has the versions of go.mod" '
	grep -x "ARG KUBO_VERSION=v$(ipfs version -n)" "$DEPLOY/Dockerfile" &&
	grep -x "ARG GO_VERSION=$(sed -n "s/^go //p" "$PROJECT_DIR/go.mod")" "$DEPLOY/Dockerfile" &&
	grep "^COPY .* /usr/local/bin/ipfs$" "$KUBO_DIR/Dockerfile"
'

# make_image copies what Kubo's image runs. The start script gets another directory
# for its init scripts and loopback for its ports, and is told that it is not root.
make_image() {
	mkdir image && cp -R "$DEPLOY/container-init.d" init.d &&
		sed -e "s|/container-init.d|'$PWD/init.d'|" -e "s|/ip4/0.0.0.0/tcp/[0-9]*|/ip4/127.0.0.1/tcp/0|" \
			"$KUBO_DIR/bin/container_daemon" >image/start_ipfs && ! grep -F 0.0.0.0 image/start_ipfs &&
		cp "$KUBO_DIR/bin/container_init_run" image/ && printf '#!/bin/sh\necho 1000\n' >image/id &&
		chmod +x image/* && echo "ipfs bootstrap add $(swarm bootstrap | xargs)" >init.d/000-bootstrap.sh
}

# start_container ENDPOINT: the arguments are the image's CMD.
start_container() {
	: >"$NODE.log"
	PATH=$PWD/image:$PATH IPFS_PROFILE=test,pebbleds,home-connection ROUTER_ENDPOINT=$1 \
		background "$NODE" start_ipfs daemon --migrate=true --agent-version-suffix=docker
	await_start "$NODE" grep -q "Daemon is ready" "$NODE.log"
}

# stops_cleanly SIGNAL: the daemon exits with 0.
stops_cleanly() { kill "-$1" "$(pid_of "$NODE")" && wait_for has_exited "$NODE" && wait "$(pid_of "$NODE")"; }

test_expect_success "Kubo's start script makes a repo, and the init scripts build its Routing" '
	start_swarm -servers 5 && start_router index && make_image && use_node container &&
	start_container "$(url_of index)" && ipfs diag healthy && ipfs routing tree | grep index &&
	root=$(add_blocks 20 container) && ipfs provide wait --timeout=1m -r "$root" &&
	dag_cids "$root" >keys && router_has index keys && swarm wait <keys && stat_is ".workers.max == 4"
'

test_expect_success "the container stops on SIGTERM, and starts again with the same config" '
	stops_cleanly TERM && cp container/config before && start_container "$(url_of index)" &&
	test_cmp before container/config && kill_daemon
'

unit() { sed -n "s/^$1=//p" "$DEPLOY/ipfs.service"; }

# take_notifications SOCKET: prints what a service tells systemd.
take_notifications() {
	exec perl -MIO::Socket::UNIX -e '
		$| = 1;
		my $socket = IO::Socket::UNIX->new(Type => SOCK_DGRAM, Local => $ARGV[0]) or die $!;
		print "$message\n" while defined $socket->recv($message, 4096);
	' "$1"
}

# A socket's path must be short.
sockets=$(mktemp -d)
cleanup rm -rf "$sockets"

test_expect_success "the unit's command reports that it is ready, and then answers" '
	test "$(unit Type)" = notify && read -r -a command <<<"$(unit ExecStart)" &&
	background systemd take_notifications "$sockets/notify" && wait_for test -S "$sockets/notify" &&
	init_node service &&
	NOTIFY_SOCKET=$sockets/notify background service ipfs "${command[@]:1}" &&
	await_start service grep -qx READY=1 systemd.log && test -e service/api && ipfs diag healthy
'

test_expect_success "its KillSignal stops it cleanly, and its keys go out after a restart" '
	root=$(add_blocks 200 service) && dag_cids "$root" >keys &&
	stops_cleanly "$(unit KillSignal)" && grep -x STOPPING=1 systemd.log && test ! -e service/api &&
	! grep -e ERROR -e panic service.log &&
	join_swarm && launch_daemon && swarm wait <keys && kill_daemon
'

command -v systemd-analyze >/dev/null && test_set_prereq SYSTEMD

test_expect_success SYSTEMD "systemd accepts the unit" '
	sed "s|/usr/local/bin/ipfs|$(command -v ipfs)|" "$DEPLOY/ipfs.service" >"$sockets/ipfs.service" &&
	systemd-analyze verify "$sockets/ipfs.service" >verified 2>&1 && ! grep ipfs.service verified
'

test_done
