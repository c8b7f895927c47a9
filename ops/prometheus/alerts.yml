# Alert rules for one venue, of any number of partitions. docs/runbook.md says what to do.
groups:
  - name: twinbook-pair
    rules:
      - alert: TwinbookNotTrading
        # The second half keeps it firing when both nodes are gone, and their series with them.
        expr: >
          max by (partition) (twinbook_node_taking_orders) == 0
          or (0 * max by (partition) (last_over_time(twinbook_node_taking_orders[1h]))
          unless max by (partition) (twinbook_node_taking_orders))
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "Partition {{ $labels.partition }} takes no orders; `twinbook status` says why"
      - alert: TwinbookDiverged
        expr: twinbook_node_role{role="halted"} == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} has halted, as the nodes' events or histories differ"
      - alert: TwinbookNoStandby
        expr: twinbook_node_in_sync == 0 and on (partition, node) twinbook_node_taking_orders == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} trades with no standby that could take over"
      - alert: TwinbookCannotFailOver
        # TwinbookNoStandby covers a pair that is not in sync.
        expr: >
          max by (partition) (twinbook_node_can_take_over) == 0
          and max by (partition) (twinbook_node_in_sync) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A failover of {{ $labels.partition }} would not work; `twinbook status` says why"
      - alert: TwinbookFailover
        expr: max by (partition) (twinbook_node_epoch) > max by (partition) (twinbook_node_epoch offset 10m) > 1
        labels: { severity: warning }
        annotations:
          summary: "Partition {{ $labels.partition }} has begun epoch {{ $value }}"
      - alert: TwinbookWitnessDown
        expr: twinbook_node_witness_down == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} cannot write the witness; `twinbook status` says why"
      - alert: TwinbookReplicaBehind
        expr: twinbook_node_replica_lag_seconds > 10
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The replica {{ $labels.node }} is over 10 s behind; `twinbook status` says why"
      - alert: TwinbookGateStuck
        expr: twinbook_node_oldest_wait_seconds > 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "Commands wait over a second at a gate of {{ $labels.node }}"

  - name: twinbook-node
    rules:
      - alert: TwinbookProcessDown
        expr: up{job=~"twinbook-.+"} == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.job }} at {{ $labels.instance }} does not answer"
      - alert: TwinbookNodeHung
        expr: twinbook_node_loop_silence_seconds > 10
        labels: { severity: critical }
        annotations:
          summary: "The main loop of {{ $labels.node }} has stopped turning"
      - alert: TwinbookCertificateExpiring
        expr: twinbook_node_certificate_expiry_time_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A certificate of {{ $labels.node }} has under 14 days left; `twinbook status` names it"
      - alert: TwinbookClockNotFollowed
        expr: twinbook_node_clock_error_seconds != 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "The clock of {{ $labels.node }} has jumped, and the venue's time does not follow it"
      - alert: TwinbookClocksDiffer
        expr: abs(twinbook_node_clock_skew_seconds) > 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The clock of {{ $labels.node }} is over a second from its peer's"
      - alert: TwinbookSlowCommands
        expr: >
          histogram_quantile(0.99,
          sum by (partition, le) (rate(twinbook_node_command_seconds_bucket[5m]))) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of commands in partition {{ $labels.partition }} take more than 100 ms"
      - alert: TwinbookSlowSyncs
        expr: histogram_quantile(0.99, rate(twinbook_node_sync_seconds_bucket[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of the syncs of {{ $labels.node }} take more than 50 ms"
      - alert: TwinbookManyRejects
        # A cancel that comes too late is ordinary.
        expr: >
          rate(twinbook_node_rejects_total{reason!="unknown_order"}[5m])
          > ignoring (reason) group_left () (0.25 * rate(twinbook_node_commands_total[5m]) > 1)
          and on (partition, node) twinbook_node_taking_orders == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over a quarter of commands at {{ $labels.node }} are rejected: {{ $labels.reason }}"
      - alert: TwinbookSnapshotOverdue
        # Three times the default of snapshots.every_commands.
        expr: twinbook_node_snapshot_lag_commands > 15e6
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} writes no snapshots, so its next start will be slow"
      - alert: TwinbookDiskFilling
        expr: >
          twinbook_node_disk_free_bytes < 4 * twinbook_node_disk_min_free_bytes
          or predict_linear(twinbook_node_disk_free_bytes[1h], 4 * 3600) < twinbook_node_disk_min_free_bytes
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.node }} is low, or will be within four hours"
      - alert: TwinbookDiskFull
        expr: twinbook_node_disk_short == 1
        labels: { severity: critical }
        annotations:
          summary: "The disk of {{ $labels.node }} is too full for orders"

  - name: twinbook-gateway
    rules:
      - alert: TwinbookGatewayNotReady
        expr: twinbook_gateway_ready == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "The gateway at {{ $labels.instance }} cannot reach a primary that trades"
      - alert: TwinbookGatewayCutOff
        expr: twinbook_gateway_node_up == 0 and on (partition, node) twinbook_node_ready == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The gateway at {{ $labels.instance }} cannot reach {{ $labels.node }}, which is up"
      - alert: TwinbookGatewayDiskLow
        expr: twinbook_gateway_disk_free_bytes < 2^30
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The gateway at {{ $labels.instance }} has under 1 GiB of disk"
