rule_files: [alerts.yml]

tests:
  - name: only a busy, cached route with many misses
    interval: 1m
    input_series:
      - {series: 'levee_requests_total{route="cold",source="db"}', values: 0+400x30}
      - {series: 'levee_requests_total{route="cold",source="l1"}', values: 0+600x30}
      - {series: 'levee_requests_total{route="warm",source="db"}', values: 0+200x30}
      - {series: 'levee_requests_total{route="warm",source="l1"}', values: 0+800x30}
      - {series: 'levee_requests_total{route="quiet",source="db"}', values: 0+5x30}
      - {series: 'levee_requests_total{route="uncached",source="db"}', values: 0+900x30}
      - {series: 'levee_route_ttl_seconds{route="cold"}', values: 60x30}
      - {series: 'levee_route_ttl_seconds{route="warm"}', values: 60x30}
      - {series: 'levee_route_ttl_seconds{route="quiet"}', values: 60x30}
      - {series: 'levee_route_ttl_seconds{route="uncached"}', values: 0x30}
    alert_rule_test:
      - alertname: LeveeHighMissRatio
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, route: cold}
            exp_annotations:
              summary: 40% of the requests for cold go to Postgres
              runbook: docs/monitoring.md#leveehighmissratio

  - name: a jump, but not a level that is always high
    interval: 1m
    input_series:
      - {series: 'levee_client_connections{instance="a"}', values: 100x60 900x10}
      - {series: 'levee_client_connections{instance="b"}', values: 900x70}
      - {series: 'levee_valkey_clients{instance="a",node="v"}', values: 20x60 300x10}
    alert_rule_test:
      - alertname: LeveeConnectionSurge
        eval_time: 67m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: 900 connections are open to a, over three times the usual
              runbook: docs/monitoring.md#leveeconnectionsurge
          - exp_labels: {severity: warning, instance: a, node: v}
            exp_annotations:
              summary: 300 connections are open to v, over three times the usual
              runbook: docs/monitoring.md#leveeconnectionsurge

  - name: backends have a lower threshold than clients
    interval: 1m
    input_series:
      - {series: 'levee_connections_opened_total{instance="a",peer="postgres"}', values: 0+300x30}
      - {series: 'levee_connections_opened_total{instance="a",peer="client"}', values: 0+300x30}
      - {series: 'levee_connections_opened_total{instance="b",peer="client"}', values: 0+36000x30}
    alert_rule_test:
      - alertname: LeveeConnectionChurn
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, peer: postgres}
            exp_annotations:
              summary: a opens 5 postgres connections a second
              runbook: docs/monitoring.md#leveeconnectionchurn
          - exp_labels: {severity: warning, instance: b, peer: client}
            exp_annotations:
              summary: b opens 600 client connections a second
              runbook: docs/monitoring.md#leveeconnectionchurn

  - name: above 85% of a limit that is set
    interval: 1m
    input_series:
      - {series: 'levee_valkey_memory_used_bytes{node="full"}', values: 90x20}
      - {series: 'levee_valkey_memory_max_bytes{node="full"}', values: 100x20}
      - {series: 'levee_valkey_memory_used_bytes{node="roomy"}', values: 80x20}
      - {series: 'levee_valkey_memory_max_bytes{node="roomy"}', values: 100x20}
      - {series: 'levee_valkey_memory_used_bytes{node="unlimited"}', values: 90x20}
      - {series: 'levee_valkey_memory_max_bytes{node="unlimited"}', values: 0x20}
    alert_rule_test:
      - alertname: LeveeValkeyMemoryHigh
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, node: full}
            exp_annotations:
              summary: Valkey at full uses 90% of its maxmemory
              runbook: docs/monitoring.md#leveevalkeymemoryhigh

  - name: open for a while, but not for a moment
    interval: 1m
    input_series:
      - {series: 'levee_breaker_open{instance="a",backend="postgres"}', values: 0 0 1 1 1}
      - {series: 'levee_breaker_open{instance="a",backend="valkey"}', values: 0 0 0 0 1}
    alert_rule_test:
      - alertname: LeveeBreakerOpen
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, backend: postgres}
            exp_annotations:
              summary: a cannot reach postgres
              runbook: docs/monitoring.md#leveebreakeropen

  - name: a Valkey that keeps refusing, but not one failover or one dead sentinel
    interval: 1m
    input_series:
      - {series: 'levee_valkey_errors_total{job="levee",instance="a",reason="denied"}', values: 0+120x10}
      - {series: 'levee_valkey_errors_total{job="levee",instance="a",reason="replica"}', values: 0 0 0 0 0 0 0 0 9 9 9}
      - {series: 'levee_valkey_errors_total{job="levee",instance="a",reason="unreachable"}', values: 0+120x10}
    alert_rule_test:
      - alertname: LeveeValkeyRefuses
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, job: levee, instance: a, reason: denied}
            exp_annotations:
              summary: "Valkey keeps failing a: denied"
              runbook: docs/monitoring.md#leveevalkeyrefuses

  - name: lasting shedding, but not one burst
    interval: 1m
    input_series:
      - {series: 'levee_shed_total{route="busy"}', values: 0+10x15}
      - {series: 'levee_shed_total{route="burst"}', values: 0 0 50x13}
    alert_rule_test:
      - alertname: LeveeShedding
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, route: busy}
            exp_annotations:
              summary: Queries for busy are refused by the budget
              runbook: docs/monitoring.md#leveeshedding

  - name: only the instance that is cut off
    interval: 1m
    input_series:
      - {series: 'levee_log_lag_seconds{instance="a"}', values: 0 60 120 180}
      - {series: 'levee_log_lag_seconds{instance="b"}', values: 0.02x3}
    alert_rule_test:
      - alertname: LeveeLogLag
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a has heard of no invalidation for 3m 0s
              runbook: docs/monitoring.md#leveeloglag

  - name: a stream that stays behind, and a slot near its limit
    interval: 1m
    input_series:
      - {series: 'levee_wal_lag_bytes{instance="a"}', values: 134217728x5}
      - {series: 'levee_wal_lag_bytes{instance="b"}', values: 0 0 0 0 134217728}
      - {series: 'levee_wal_retained_bytes{instance="a"}', values: 40x5}
      - {series: 'levee_wal_retained_bytes{instance="b"}', values: 60x5}
      - {series: 'levee_wal_max_retained_bytes{instance="a"}', values: 100x5}
      - {series: 'levee_wal_max_retained_bytes{instance="b"}', values: 100x5}
    alert_rule_test:
      - alertname: LeveeWalLag
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The stream of a is 128MiB behind
              runbook: docs/monitoring.md#leveewallag
      - alertname: LeveeWalRetained
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations:
              summary: The slot of b keeps 60% of the WAL that it may
              runbook: docs/monitoring.md#leveewalretained

  - name: a single mismatch is enough
    interval: 1m
    input_series:
      - {series: 'levee_verify_mismatches_total{route="wrong"}', values: 0 0 0 1 1 1}
      - {series: 'levee_verify_mismatches_total{route="right"}', values: 0x5}
    alert_rule_test:
      - alertname: LeveeVerifyMismatch
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, route: wrong}
            exp_annotations:
              summary: wrong served an answer that differs from the database
              runbook: docs/monitoring.md#leveeverifymismatch

  - name: only a route in trouble, and only the instance whose reload failed
    interval: 1m
    input_series:
      - {series: 'levee_route_state_reason{route="a",state="broken",reason="it is so",remedy="mend it"}', values: 1x3}
      - {series: 'levee_route_state_reason{route="b",state="partial",reason="it is so",remedy="mend it"}', values: 1x3}
      - {series: 'levee_config_reload_failed{instance="failed"}', values: 0 1 1 1}
      - {series: 'levee_config_reload_failed{instance="well"}', values: 0x3}
    alert_rule_test:
      - alertname: LeveeRouteUnwell
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, route: a, state: broken, reason: it is so, remedy: mend it}
            exp_annotations:
              summary: a is broken, because it is so
              description: mend it
              runbook: docs/monitoring.md#leveerouteunwell
      - alertname: LeveeReloadFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: failed}
            exp_annotations:
              summary: failed could not reload its file, and serves the routes that it had
              runbook: docs/monitoring.md#leveereloadfailed

  - name: a fleet that has fallen back, and not one that has handed over
    interval: 30s
    input_series:
      - {series: 'levee_log_role{job="cut-off",instance="a",role="alone"}', values: 1x12}
      - {series: 'levee_log_role{job="cut-off",instance="b",role="alone"}', values: 1x12}
      - {series: 'levee_log_role{job="well",instance="c",role="alone"}', values: 0x8 1 0 0 0}
      - {series: 'levee_log_role{job="well",instance="c",role="reader"}', values: 1x12}
    alert_rule_test:
      - alertname: LeveeFleetReadsForItself
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: cut-off}
            exp_annotations:
              summary: 2 instances read the database's changes for themselves, or cannot
              runbook: docs/monitoring.md#leveefleetreadsforitself

  - name: only the standby that is unused, and only the one that lags
    interval: 1m
    input_series:
      - {series: 'levee_standby_serving{standby="down"}', values: 0x7}
      - {series: 'levee_standby_serving{standby="slow"}', values: 1x7}
      - {series: 'levee_standby_lag_seconds{standby="down"}', values: 0x7}
      - {series: 'levee_standby_lag_seconds{standby="slow"}', values: 60x7}
    alert_rule_test:
      - alertname: LeveeStandbyUnused
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, standby: down}
            exp_annotations:
              summary: The standby at down takes no loads
              runbook: docs/monitoring.md#leveestandbyunused
      - alertname: LeveeStandbyLag
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, standby: slow}
            exp_annotations:
              summary: The standby at slow is 1m 0s behind
              runbook: docs/monitoring.md#leveestandbylag
