#!/usr/bin/env bash
# Copies Kubo's test/cli from the module cache into a directory, makes it run
# any ipfs binary without leaving loopback, and compiles it there as cli.test.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
work=$1

# edit FILE SED-SCRIPT: fails if nothing changed, so that another Kubo version cannot slip through unpatched.
edit() {
	local before
	before=$(cksum <"$1")
	sed -i -E "$2" "$1"
	[ "$before" != "$(cksum <"$1")" ] || { echo "kubo-build.sh: no match in $1 for: $2" >&2; exit 2; }
}

# drop FILE NAME: makes the subtest called NAME skip before it does anything.
drop() { edit "$1" "/t\.Run\(\"$2/a t.Skip(\"dropped: names a public host\")"; }

stamp=$(cat "$0" "$project/go.mod" | cksum)
[ "$stamp" != "$(cat "$work/stamp" 2>/dev/null)" ] || exit 0

rm -rf "$work/src"
mkdir -p "$work/src/docs"
cd "$work/src"
cp "$project/go.mod" "$project/go.sum" .
go mod edit -module kubotests
go mod download github.com/ipfs/kubo
kubo=$(go list -m -f '{{.Dir}}' github.com/ipfs/kubo)
cp -r --no-preserve=mode "$kubo/test/cli" cli
cp --no-preserve=mode "$kubo/docs/provide-stats.md" docs/
cd cli

# These name public hosts.
rm -r autoconf migrations testutils/pinningservice
rm {autotls,bootstrap_auto,content_blocking,dns_resolvers_multiaddr,pinning_remote,telemetry,update,webui}_test.go
drop gateway_test.go 'GET \/webui\/ returns user-specified headers'
drop gateway_test.go 'DeserializedResponses'
drop delegated_routing_v1_http_client_test.go 'provider records respect user-provided Addresses'
edit delegated_routing_v1_http_server_test.go 's/\[\]string\{"none", "delegated", "custom"\}/[]string{"none"}/; s#https://delegated-ipfs.dev##'
# These make nodes without the harness's Init, or need Docker, FUSE or Kubo's source tree.
rm -r fuse {init,datastore_profile,tracing,ipfswatch}_test.go
# Mocks return loopback addresses only.
edit delegated_routing_v1_http_client_test.go 's#/ip4/0.0.0.0/tcp/#/ip4/127.0.0.1/tcp/#g'

grep -rl kubo/test/cli --include='*.go' . | xargs sed -i 's#github.com/ipfs/kubo/test/cli#kubotests/cli#'
edit harness/harness.go 's#h.IPFSBin = filepath.Join\(rootDir.*#h.IPFSBin, _ = os.Getenv("IPFS_BIN"), rootDir#'
# The test profile: no AutoConf, AutoTLS, bootstrap, delegated routers or publishers, and no "auto" values.
edit harness/node.go '/^\t\tcfg.Bootstrap = \[\]string\{\}$/i if err := config.Profiles["test"].Transform(cfg); err != nil { panic(err) }'
# With STOCK set, the plugin is disabled.
edit harness/node.go 's/^\t+"telemetry": \{$/"herald": {Disabled: os.Getenv("STOCK") != ""},\n&/'

# This loop has no deadline.
edit routing_dht_test.go 's/^\tfor queuedProvides \|\| ongoingProvides \{/for end := time.Now().Add(30 * time.Second); queuedProvides || ongoingProvides; {\nif !assert.True(t, time.Now().Before(end), "the queue in `provide stat -a` never emptied") { return }/'

# The harness panics when a command fails. Make that fail one subtest, not the whole run.
sed -i -E 's/\bt\.Run\(/subtest(t, /' ./*_test.go
cat >subtest_test.go <<'GO'
package cli

import (
	"runtime/debug"
	"testing"
)

func subtest(t *testing.T, name string, f func(*testing.T)) bool {
	return t.Run(name, func(t *testing.T) {
		defer func() {
			if p := recover(); p != nil {
				t.Errorf("harness panic: %v\n%s", p, debug.Stack())
			}
		}()
		f(t)
	})
}
GO
edit harness/nodes.go '/^func \(n Nodes\) ForEachPar/,/^}/d; /"sync"/d; /cli\/testutils"/d; s/\tForEachPar\(n, /\tn.ForEachPar(/'
cat >>harness/nodes.go <<'GO'

// ForEachPar raises a goroutine's panic in the caller.
func (n Nodes) ForEachPar(f func(*Node)) {
	done := make(chan any)
	for _, node := range n {
		go func() {
			defer func() { done <- recover() }()
			f(node)
		}()
	}
	var failure any
	for range n {
		if p := <-done; p != nil {
			failure = p
		}
	}
	if failure != nil {
		panic(failure)
	}
}
GO

go test -mod=mod -vet=off -c -ldflags='-s -w' -o "$work/cli.test" .
echo "$stamp" >"$work/stamp"
