GO ?= go
PREFIX ?= $(HOME)/.local
GOLANGCI_LINT ?= $(firstword $(wildcard .tools/golangci-lint) golangci-lint)
DIST_DIR ?= dist
DIST_TARGETS ?= $(foreach os,linux darwin windows,$(os)/amd64 $(os)/arm64)
DIST_ENV ?= CGO_ENABLED=0 GOFLAGS=-trimpath
SEED ?= 0
SEEDS ?= 1000
SHARNESS_JOBS ?= 2
SHARNESS_TESTS ?= $(wildcard sharness/t[0-9]*.sh)
LONG_TESTS = $(shell grep -rh -B1 longtest.Mark provider | grep -o 'Test[A-Za-z]*' | paste -sd '|' -)
SHELL_SCRIPTS = .ci/run $(wildcard deploy/container-init.d/*.sh scripts/*.sh sharness/*.sh sharness/lib/*.sh compat/*.sh)

# The binaries are phony because go knows best when they are stale.
.PHONY: build bin/httprouter bin/ipfs bin/swarm bin/indexer bin/holders bin/bench test test-tools test-go test-sharness test-compat lint demo bench simulate simulate-amino install dist clean

build: bin/ipfs

bin/ipfs: cmd/ipfs/preload.go
	$(GO) build -o $@ ./cmd/ipfs

bin/swarm:
	$(GO) build -o $@ ./internal/testkit/cmd/swarm

bin/indexer:
	$(GO) build -o $@ ./internal/testkit/cmd/indexer

bin/httprouter:
	$(GO) build -o $@ ./internal/testkit/cmd/httprouter

bin/holders:
	$(GO) build -o $@ ./internal/testkit/cmd/holders

bin/bench:
	$(GO) build -o $@ ./internal/testkit/cmd/bench

cmd/ipfs/preload.go: preload_list
	$(GO) run ./internal/cmd/genpreload $< $@

test: test-tools test-go test-sharness

test-tools:
	@scripts/check-test-tools.sh

# The race detector makes the long tests some fifteen times slower.
test-go:
	$(GO) test -race -short ./...
	$(GO) test -run '$(LONG_TESTS)' ./provider ./provider/kad ./provider/kad/internal/netsim

test-sharness: test-tools bin/httprouter bin/ipfs bin/swarm bin/indexer
	prove --jobs $(SHARNESS_JOBS) --timer --failures --comments --exec bash $(SHARNESS_TESTS)

test-compat: test-tools bin/httprouter bin/ipfs bin/swarm bin/holders
	compat/run.sh $(COMPAT_FLAGS)

lint:
	$(GOLANGCI_LINT) run ./...
	$(GO) vet ./...
	shellcheck $(SHELL_SCRIPTS)

demo: bin/ipfs bin/swarm
	scripts/demo.sh

bench: bin/ipfs bin/swarm bin/bench
	bin/bench $(BENCH_FLAGS)

simulate:
	$(GO) test -count=1 -timeout 0 ./provider/kad/internal/simulation -seed $(SEED) -seeds $(SEEDS)

simulate-amino:
	$(GO) test -count=1 -v ./provider/kad/internal/netsim -run SteadyCycles -amino
	$(GO) test -count=1 -v ./provider/kad/internal/query -run 'Newest|Costs' -lookup-seeds 60 -lookup-servers 1000

install: bin/ipfs
	install -d "$(DESTDIR)$(PREFIX)/bin"
	install -m 755 bin/ipfs "$(DESTDIR)$(PREFIX)/bin/ipfs"

dist: cmd/ipfs/preload.go
	$(DIST_ENV) $(GO) run ./internal/cmd/dist -go "$(GO)" -out "$(DIST_DIR)" $(DIST_TARGETS)

clean:
	rm -rf bin dist sharness/test-results sharness/trash*
