# promtool test rules alerts.test.yml
# Each story checks which alerts fire, and so also that all the others are quiet.
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: a failover is a warning, and a standby that stays away is more
    interval: 1m
    input_series:
      - { series: 'twinbook_node_taking_orders{partition="p1",node="a"}', values: 1x11 stale }
      - { series: 'twinbook_node_taking_orders{partition="p1",node="b"}', values: 0x11 1x20 }
      - { series: 'twinbook_node_in_sync{partition="p1",node="b"}', values: 1x11 0x3 1x20 }
      - { series: 'twinbook_node_epoch{partition="p1",node="b"}', values: 1x11 2x20 }
      - { series: 'up{job="twinbook-node",instance="a:7403"}', values: 1x11 0x3 1x20 }
      - { series: 'up{job="other",instance="c:9100"}', values: 0x30 }
    promql_expr_test:
      - { expr: &firing 'count by (alertname, partition, node) (ALERTS{alertstate="firing"})', eval_time: 11m }
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - { labels: '{alertname="TwinbookFailover",partition="p1"}', value: 1 }
          - { labels: '{alertname="TwinbookNoStandby",partition="p1",node="b"}', value: 1 }
          - { labels: '{alertname="TwinbookProcessDown"}', value: 1 }
      - { expr: *firing, eval_time: 25m }
    alert_rule_test:
      - alertname: TwinbookFailover
        eval_time: 14m
        exp_alerts:
          - exp_labels: { severity: warning, partition: p1 }
            exp_annotations: { summary: Partition p1 has begun epoch 2 }

  - name: a partition that has vanished is not hidden by one that trades
    interval: 1m
    input_series:
      - { series: 'twinbook_node_taking_orders{partition="p1",node="p1-a"}', values: 1x30 }
      - { series: 'twinbook_node_taking_orders{partition="p2",node="p2-a"}', values: 1x4 stale }
      - { series: 'twinbook_gateway_ready{partition="p2",instance="g:7411"}', values: 1x4 0x30 }
      - { series: 'twinbook_gateway_node_up{partition="p2",node="p2-a"}', values: 1x4 0x30 }
    promql_expr_test:
      - { expr: *firing, eval_time: 4m }
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="TwinbookNotTrading",partition="p2"}', value: 1 }
          - { labels: '{alertname="TwinbookGatewayNotReady",partition="p2"}', value: 1 }

  - name: a replica that stays behind is told of, and one that catches up is not
    interval: 1m
    input_series:
      - { series: 'twinbook_node_replica_lag_seconds{partition="p1",node="r1"}', values: 0x4 30+60x10 }
      - { series: 'twinbook_node_replica_lag_seconds{partition="p1",node="r2"}', values: 0x4 30 0x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 8m
        exp_samples:
          - { labels: '{alertname="TwinbookReplicaBehind",partition="p1",node="r1"}', value: 1 }

  - name: a disk is told of hours before it stops the venue
    interval: 1m
    input_series:
      - { series: 'twinbook_node_disk_free_bytes{partition="p1",node="a"}', values: 9000+0x100 }
      - { series: 'twinbook_node_disk_min_free_bytes{partition="p1",node="a"}', values: 100x100 }
      - { series: 'twinbook_node_disk_free_bytes{partition="p1",node="b"}', values: 9000-100x90 0x10 }
      - { series: 'twinbook_node_disk_min_free_bytes{partition="p1",node="b"}', values: 100x100 }
      - { series: 'twinbook_node_disk_short{partition="p1",node="b"}', values: 0x89 1x10 }
      - { series: 'twinbook_node_taking_orders{partition="p1",node="a"}', values: 1x89 0x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="TwinbookDiskFilling",partition="p1",node="b"}', value: 1 }
      - expr: *firing
        eval_time: 92m
        exp_samples:
          - { labels: '{alertname="TwinbookDiskFilling",partition="p1",node="b"}', value: 1 }
          - { labels: '{alertname="TwinbookDiskFull",partition="p1",node="b"}', value: 1 }
          - { labels: '{alertname="TwinbookNotTrading",partition="p1"}', value: 1 }

  - name: a slow disk makes commands slow
    interval: 1m
    input_series:
      - { series: 'twinbook_node_sync_seconds_bucket{partition="p1",node="a",le="0.01"}', values: 0+100x10 1000+50x20 }
      - { series: 'twinbook_node_sync_seconds_bucket{partition="p1",node="a",le="0.5"}', values: 0+100x31 }
      - { series: 'twinbook_node_sync_seconds_bucket{partition="p1",node="a",le="+Inf"}', values: 0+100x31 }
      - { series: 'twinbook_node_command_seconds_bucket{partition="p1",node="a",le="0.01"}', values: 0+100x10 1000+50x20 }
      - { series: 'twinbook_node_command_seconds_bucket{partition="p1",node="a",le="0.5"}', values: 0+100x31 }
      - { series: 'twinbook_node_command_seconds_bucket{partition="p1",node="a",le="+Inf"}', values: 0+100x31 }
    promql_expr_test:
      - { expr: *firing, eval_time: 10m }
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="TwinbookSlowSyncs",partition="p1",node="a"}', value: 1 }
          - { labels: '{alertname="TwinbookSlowCommands",partition="p1"}', value: 1 }

  - name: late cancels are ordinary, and other rejections are told once for the pair
    interval: 1m
    input_series:
      - { series: 'twinbook_node_taking_orders{partition="p1",node="a"}', values: 1x30 }
      - { series: 'twinbook_node_taking_orders{partition="p1",node="b"}', values: 0x30 }
      - { series: 'twinbook_node_commands_total{partition="p1",node="a"}', values: 0+6000x30 }
      - { series: 'twinbook_node_commands_total{partition="p1",node="b"}', values: 0+6000x30 }
      - { series: 'twinbook_node_rejects_total{partition="p1",node="a",reason="unknown_order"}', values: 0+3000x30 }
      - { series: 'twinbook_node_rejects_total{partition="p1",node="a",reason="price_band"}', values: 0x10 0+2000x20 }
      - { series: 'twinbook_node_rejects_total{partition="p1",node="b",reason="price_band"}', values: 0x10 0+2000x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 10m }
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="TwinbookManyRejects",partition="p1",node="a"}', value: 1 }

  - name: a standby in sync that cannot take over is critical, in its own partition
    interval: 1m
    input_series:
      - { series: 'twinbook_node_in_sync{partition="p1",node="a"}', values: 1x30 }
      - { series: 'twinbook_node_can_take_over{partition="p1",node="a"}', values: 0x30 }
      - { series: 'twinbook_node_can_take_over{partition="p1",node="b"}', values: 1x9 0x9 1x10 }
      - { series: 'twinbook_node_witness_down{partition="p1",node="b"}', values: 0x9 1x9 0x10 }
      - { series: 'twinbook_node_in_sync{partition="p2",node="c"}', values: 1x30 }
      - { series: 'twinbook_node_can_take_over{partition="p2",node="d"}', values: 1x30 }
    promql_expr_test:
      - { expr: *firing, eval_time: 10m }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="TwinbookCannotFailOver",partition="p1"}', value: 1 }
          - { labels: '{alertname="TwinbookWitnessDown",partition="p1",node="b"}', value: 1 }
      - { expr: *firing, eval_time: 21m }

  - name: each plain threshold is quiet below it, and fires above
    interval: 1m
    input_series:
      - { series: 'twinbook_node_role{partition="p1",node="a",role="standby"}', values: 1x15 0x15 }
      - { series: 'twinbook_node_role{partition="p1",node="a",role="halted"}', values: 0x15 1x15 }
      - { series: 'twinbook_node_witness_down{partition="p1",node="a"}', values: 0x15 1x15 }
      - { series: 'twinbook_node_oldest_wait_seconds{partition="p1",node="a"}', values: 0.01x15 3x15 }
      - { series: 'twinbook_node_loop_silence_seconds{partition="p1",node="a"}', values: 0.1x15 30x15 }
      - { series: 'twinbook_node_snapshot_lag_commands{partition="p1",node="a"}', values: 5000000x15 20000000x15 }
      - { series: 'twinbook_node_certificate_expiry_time_seconds{partition="p1",node="a"}', values: 1210800x31 }
      - { series: 'twinbook_node_clock_error_seconds{partition="p1",node="a"}', values: 0x15 -60x15 }
      - { series: 'twinbook_node_clock_skew_seconds{partition="p1",node="a"}', values: 0.2x15 -60x15 }
      - { series: 'twinbook_node_ready{partition="p1",node="b"}', values: 1x31 }
      - { series: 'twinbook_gateway_node_up{partition="p1",node="b"}', values: 1x15 0x15 }
      - { series: 'twinbook_gateway_disk_free_bytes{instance="g:7411"}', values: 9000000000x15 1000x15 }
    promql_expr_test:
      - { expr: *firing, eval_time: 15m }
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="TwinbookDiverged",partition="p1",node="a"}', value: 1 }
          - { labels: '{alertname="TwinbookWitnessDown",partition="p1",node="a"}', value: 1 }
          - { labels: '{alertname="TwinbookGateStuck",partition="p1",node="a"}', value: 1 }
          - { labels: '{alertname="TwinbookNodeHung",partition="p1",node="a"}', value: 1 }
          - { labels: '{alertname="TwinbookCertificateExpiring",partition="p1",node="a"}', value: 1 }
          - { labels: '{alertname="TwinbookClockNotFollowed",partition="p1",node="a"}', value: 1 }
          - { labels: '{alertname="TwinbookClocksDiffer",partition="p1",node="a"}', value: 1 }
          - { labels: '{alertname="TwinbookSnapshotOverdue",partition="p1",node="a"}', value: 1 }
          - { labels: '{alertname="TwinbookGatewayCutOff",partition="p1",node="b"}', value: 1 }
          - { labels: '{alertname="TwinbookGatewayDiskLow"}', value: 1 }
