groups:
  - name: levee
    rules:
      - alert: LeveeHighMissRatio
        # Below one request a second the ratio says little, and an uncached route only misses.
        expr: |
          sum by (job, route) (rate(levee_requests_total{source="db"}[5m]))
            / (sum by (job, route) (rate(levee_requests_total{source!="refused"}[5m])) > 1)
          > 0.3
          and on (job, route) max by (job, route) (levee_route_ttl_seconds) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests for {{ $labels.route }} go to Postgres"
          runbook: docs/monitoring.md#leveehighmissratio

      - alert: LeveeConnectionSurge
        expr: |
          (levee_client_connections > 200 and levee_client_connections > 3 * avg_over_time(levee_client_connections[1h] offset 10m))
          or (levee_valkey_clients > 200 and levee_valkey_clients > 3 * avg_over_time(levee_valkey_clients[1h] offset 10m))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} connections are open to {{ or $labels.node $labels.instance }}, over three times the usual"
          runbook: docs/monitoring.md#leveeconnectionsurge

      - alert: LeveeConnectionChurn
        expr: |
          rate(levee_connections_opened_total{peer!="client"}[5m]) > 2
          or rate(levee_connections_opened_total{peer="client"}[5m]) > 500
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} opens {{ $value | humanize }} {{ $labels.peer }} connections a second"
          runbook: docs/monitoring.md#leveeconnectionchurn

      - alert: LeveeValkeyMemoryHigh
        expr: max by (job, node) (levee_valkey_memory_used_bytes / (levee_valkey_memory_max_bytes > 0)) > 0.85
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Valkey at {{ $labels.node }} uses {{ $value | humanizePercentage }} of its maxmemory"
          runbook: docs/monitoring.md#leveevalkeymemoryhigh

      - alert: LeveeBreakerOpen
        expr: levee_breaker_open == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.backend }}"
          runbook: docs/monitoring.md#leveebreakeropen

      - alert: LeveeValkeyRefuses
        expr: sum by (job, instance, reason) (rate(levee_valkey_errors_total{reason!="unreachable"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Valkey keeps failing {{ $labels.instance }}: {{ $labels.reason }}"
          runbook: docs/monitoring.md#leveevalkeyrefuses

      - alert: LeveeShedding
        expr: sum by (job, route) (rate(levee_shed_total[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Queries for {{ $labels.route }} are refused by the budget"
          runbook: docs/monitoring.md#leveeshedding

      - alert: LeveeLogLag
        expr: levee_log_lag_seconds > 5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has heard of no invalidation for {{ $value | humanizeDuration }}"
          runbook: docs/monitoring.md#leveeloglag

      - alert: LeveeFleetReadsForItself
        expr: count by (job) (avg_over_time(levee_log_role{role="alone"}[2m]) > 0.5)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} instances read the database's changes for themselves, or cannot"
          runbook: docs/monitoring.md#leveefleetreadsforitself

      - alert: LeveeStandbyUnused
        expr: min by (job, standby) (levee_standby_serving) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The standby at {{ $labels.standby }} takes no loads"
          runbook: docs/monitoring.md#leveestandbyunused

      - alert: LeveeStandbyLag
        expr: max by (job, standby) (levee_standby_lag_seconds) > 30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The standby at {{ $labels.standby }} is {{ $value | humanizeDuration }} behind"
          runbook: docs/monitoring.md#leveestandbylag

      - alert: LeveeWalLag
        expr: levee_wal_lag_bytes > 64 * 1024 * 1024
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The stream of {{ $labels.instance }} is {{ $value | humanize1024 }}B behind"
          runbook: docs/monitoring.md#leveewallag

      - alert: LeveeWalRetained
        expr: levee_wal_retained_bytes / levee_wal_max_retained_bytes > 0.5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The slot of {{ $labels.instance }} keeps {{ $value | humanizePercentage }} of the WAL that it may"
          runbook: docs/monitoring.md#leveewalretained

      - alert: LeveeVerifyMismatch
        expr: sum by (job, route) (increase(levee_verify_mismatches_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.route }} served an answer that differs from the database"
          runbook: docs/monitoring.md#leveeverifymismatch

      - alert: LeveeRouteUnwell
        expr: max by (job, route, state, reason, remedy) (levee_route_state_reason{state=~"unwatched|compiling|broken"})
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.route }} is {{ $labels.state }}, because {{ $labels.reason }}"
          description: "{{ $labels.remedy }}"
          runbook: docs/monitoring.md#leveerouteunwell

      - alert: LeveeReloadFailed
        expr: levee_config_reload_failed == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not reload its file, and serves the routes that it had"
          runbook: docs/monitoring.md#leveereloadfailed
