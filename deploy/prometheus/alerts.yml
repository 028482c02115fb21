# docs/runbook.md says what to do about each.
groups:
  - name: ocp-stream
    rules:
      - alert: OcpStreamDown
        expr: up{job="ocp-stream"} == 0 or ocp_stream_healthy == 0
        for: 3m
        labels: {severity: page}
        annotations:
          summary: ocp-stream is down, stalled, or cut off from Kafka.
      - alert: OcpStreamLagging
        expr: ocp_stream_consumer_lag > 100000 and deriv(ocp_stream_consumer_lag[10m]) >= 0
        for: 10m
        labels: {severity: page}
        annotations:
          summary: ocp-stream is behind its input and is not catching up.
      - alert: OcpStreamNoSnapshots
        expr: ocp_stream_snapshot_age_seconds > 300
        labels: {severity: page}
        annotations:
          summary: No snapshot has been stored for five minutes.
      - alert: OcpStreamRejecting
        expr: rate(ocp_stream_rejected_total[10m]) > 0.01 * rate(ocp_stream_records_total[10m])
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: More than 1% of the records are rejected.
      - alert: OcpStreamNoProgress
        expr: ocp_stream_no_progress == 1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: Records arrive, but nothing is learned ({{ $labels.cause }}). The log says why.
      - alert: OcpStreamFleetUndercovers
        expr: >
          rate(ocp_stream_covered_total[1h]) / rate(ocp_stream_outcomes_total[1h])
          < ocp_stream_target_coverage - 0.03
          and increase(ocp_stream_outcomes_total[1h]) > 2000
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: Coverage over all series is more than 3 points under its target.
      - alert: OcpStreamFleetIncident
        expr: ocp_stream_open_alarms{kind=~"fleet_.*"} > 0
        labels: {severity: page}
        annotations:
          summary: Many series went wrong at once ({{ $labels.kind }}). The alarm names the worst.
      - alert: OcpStreamSeriesPaged
        expr: increase(ocp_stream_pages_raised_total{scope="series"}[10m]) > 0
        labels: {severity: page}
        annotations:
          summary: A series has a grave incident. The log or the pages output says which.
      - alert: OcpStreamManyAlarms
        expr: >
          ocp_stream_open_alarms{kind=~"stale|.*coverage"}
          > ignoring(kind) group_left 0.02 * ocp_stream_series
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: More than 2% of the series have an open {{ $labels.kind }} alarm.
