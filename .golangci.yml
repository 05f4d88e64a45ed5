version: "2"

run:
  tests: true

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - gocheckcompilerdirectives
    - gochecknoinits
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        kubo-internals:
          files:
            - "**/configschema/**"
            - "**/provider/**"
            - "**/routers/**"
            - "!**/plugin/**"
            - "!$test"
          deny:
            - pkg: github.com/ipfs/kubo/core
              desc: only plugin/ and cmd/ know Kubo's internals
            - pkg: github.com/ipfs/kubo/repo
              desc: only plugin/ and cmd/ know Kubo's internals
            - pkg: herald/plugin
              desc: imports point away from plugin/
    forbidigo:
      forbid:
        - pattern: ^synctest\.Test$
          msg: use virtualtime.Test, which does not crash the race detector
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
