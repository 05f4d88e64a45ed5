# Prometheus alert rules for Herald. See ../monitoring.md.
groups:
  - name: herald
    rules:
      - alert: HeraldDestinationDown
        expr: herald_provider_online == 0 and herald_provider_mandatory == 1
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot announce to {{ $labels.destination }}"
          description: Keys stay queued. `ipfs provide stat` names the cause.

      - alert: HeraldRecordsWillExpire
        expr: herald_provider_behind == 1 and herald_provider_mandatory == 1
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: "Records of {{ $labels.instance }} at {{ $labels.destination }} will expire before they are sent again"
          description: "`ipfs provide stat` names the setting that would mend it."

      - alert: HeraldStoreFailing
        expr: herald_provider_store_failing == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The provider of {{ $labels.instance }} cannot use its datastore"
          description: New content is not announced. Check the disk; `ipfs provide stat` shows the error.

      - alert: HeraldSweepLate
        expr: |
          herald_provider_oldest_region_age_seconds > 1.25 * herald_provider_interval_seconds
          and herald_provider_interval_seconds > 0
          and herald_provider_online == 1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "The sweep of {{ $labels.destination }} on {{ $labels.instance }} is late"
          description: "A region was last swept {{ $value | humanizeDuration }} ago. See `ipfs provide stat --map`."

      - alert: HeraldQueueStuck
        expr: |
          min_over_time(herald_provider_queued_keys[30m]) > 0
          and increase(herald_provider_records_total[30m]) == 0
          and herald_provider_online == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has keys queued for {{ $labels.destination }} and gets no receipts"
          description: See `ipfs provide stat --all` and the log.

      - alert: HeraldOptionalDestinationFailing
        expr: |
          increase(herald_provider_failures_total{cause="batch"}[6h]) > 0
          and ignoring (cause) herald_provider_online == 0
          and ignoring (cause) herald_provider_mandatory == 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.destination }} refuses the announcements of {{ $labels.instance }}"
          description: "`ipfs provide stat --router {{ $labels.destination }}` names the cause."

      # In a network with fewer servers than the replication factor, compare with their number.
      - alert: HeraldFewHolders
        expr: |
          herald_provider_holders > 0
          and herald_provider_holders < 0.5 * herald_provider_replication_factor
          and herald_provider_mandatory == 1
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "Keys of {{ $labels.instance }} reach few servers of {{ $labels.destination }}"
          description: '{{ $value | printf "%.1f" }} servers confirm a key on average. See the failures by cause.'

      - alert: HeraldKeysRefused
        expr: herald_provider_refused_keys > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.destination }} refuses {{ $value }} keys of {{ $labels.instance }}"
          description: The other keys go out. `ipfs provide stat` names the cause.

      - alert: HeraldSourceSetAside
        expr: herald_provider_set_aside_sources > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot read {{ $value }} pins or other sources of keys"
          description: Their keys may be missing. `ipfs provide stat` names each with its mend.

      - alert: HeraldWalkFailing
        expr: herald_provider_walk_failing == 1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot complete a walk of Provide.Strategy"
          description: Keys may be missing. `ipfs provide stat` names the block or pin.

      - alert: HeraldRouterFailing
        expr: rate(herald_router_errors_total[15m]) / rate(herald_router_calls_total[15m]) > 0.5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Router {{ $labels.router }} of {{ $labels.instance }} fails most calls of {{ $labels.method }}"
          description: "`ipfs routing stat` shows the last error."

      - alert: HeraldRouterSkipped
        expr: herald_router_skipped == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} passes over router {{ $labels.router }} for {{ $labels.method }}"
          description: "Its fallback group uses the next one. `ipfs routing stat` shows the last error."
