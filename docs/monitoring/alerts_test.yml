# Run with: promtool test rules alerts_test.yml
rule_files: [alerts.yml]
tests:
  - name: a healthy node with no LAN peers raises nothing
    interval: 1m
    input_series:
      - {series: 'herald_provider_mandatory{destination="wan"}', values: 1x120}
      - {series: 'herald_provider_online{destination="wan"}', values: 1x120}
      - {series: 'herald_provider_queued_keys{destination="wan"}', values: 50x120}
      - {series: 'herald_provider_records_total{destination="wan"}', values: 0+100x120}
      - {series: 'herald_provider_failures_total{destination="wan",cause="batch"}', values: 0+1x120}
      - {series: 'herald_provider_mandatory{destination="lan"}', values: 0x120}
      - {series: 'herald_provider_online{destination="lan"}', values: 0x120}
      - {series: 'herald_provider_behind{destination="lan"}', values: 1x120}
      - {series: 'herald_provider_queued_keys{destination="lan"}', values: 50x120}
      - {series: 'herald_provider_records_total{destination="lan"}', values: 0x120}
      - {series: 'herald_provider_failures_total{destination="lan",cause="batch"}', values: 0x120}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 2h, exp_samples: []}

  - name: each fault raises its alert
    interval: 1m
    input_series:
      - {series: 'herald_provider_mandatory{destination="down"}', values: 1x120}
      - {series: 'herald_provider_online{destination="down"}', values: 0x120}
      - {series: 'herald_provider_mandatory{destination="slow"}', values: 1x120}
      - {series: 'herald_provider_online{destination="slow"}', values: 1x120}
      - {series: 'herald_provider_behind{destination="slow"}', values: 1x120}
      - {series: 'herald_provider_interval_seconds{destination="slow"}', values: 100x120}
      - {series: 'herald_provider_oldest_region_age_seconds{destination="slow"}', values: 200x120}
      - {series: 'herald_provider_queued_keys{destination="slow"}', values: 50x120}
      - {series: 'herald_provider_records_total{destination="slow"}', values: 7x120}
      - {series: 'herald_provider_holders{destination="slow"}', values: 4x120}
      - {series: 'herald_provider_replication_factor{destination="slow"}', values: 20x120}
      - {series: 'herald_provider_mandatory{destination="http"}', values: 0x120}
      - {series: 'herald_provider_online{destination="http"}', values: 0x120}
      - {series: 'herald_provider_failures_total{destination="http",cause="batch"}', values: 0+1x120}
      - {series: herald_provider_store_failing, values: 1x120}
      - {series: herald_provider_walk_failing, values: 1x120}
      - {series: herald_provider_set_aside_sources, values: 1x120}
      - {series: 'herald_provider_refused_keys{destination="http"}', values: 2x120}
      - {series: 'herald_router_calls_total{router="http"}', values: 0+10x120}
      - {series: 'herald_router_errors_total{router="http"}', values: 0+9x120}
      - {series: 'herald_router_skipped{router="http"}', values: 1x120}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples:
          - {labels: '{alertname="HeraldDestinationDown"}', value: 1}
          - {labels: '{alertname="HeraldRecordsWillExpire"}', value: 1}
          - {labels: '{alertname="HeraldStoreFailing"}', value: 1}
          - {labels: '{alertname="HeraldSweepLate"}', value: 1}
          - {labels: '{alertname="HeraldQueueStuck"}', value: 1}
          - {labels: '{alertname="HeraldOptionalDestinationFailing"}', value: 1}
          - {labels: '{alertname="HeraldFewHolders"}', value: 1}
          - {labels: '{alertname="HeraldKeysRefused"}', value: 1}
          - {labels: '{alertname="HeraldSourceSetAside"}', value: 1}
          - {labels: '{alertname="HeraldWalkFailing"}', value: 1}
          - {labels: '{alertname="HeraldRouterFailing"}', value: 1}
          - {labels: '{alertname="HeraldRouterSkipped"}', value: 1}
