#!/usr/bin/env bash
# Runs a command in a network namespace that has only loopback. Whatever the command leaves running ends with it.
set -eu
PATH=$PATH:/usr/sbin:/sbin
user=()
[ "$(id -u)" = 0 ] || user=(--map-root-user)
ISOLATED=1 exec unshare "${user[@]}" --net --pid --mount-proc --kill-child bash -c 'ip link set lo up && "$@"; exit' bash "$@"
