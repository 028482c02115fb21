# promtool test rules alerts_test.yml
rule_files:
  - alerts.yml
tests:
  - interval: 1m
    input_series:
      - {series: 'ocp_stream_series', values: 1000x90}
      - {series: 'ocp_stream_open_alarms{kind="stale"}', values: 50x90}
      - {series: 'ocp_stream_open_alarms{kind="error_growth"}', values: 50x90}
      - {series: 'ocp_stream_open_alarms{kind="undercoverage"}', values: 5x90}
      - {series: 'ocp_stream_open_alarms{kind="fleet_bias"}', values: 0x75 1x15}
      - {series: 'ocp_stream_open_alarms{kind="fleet_error_growth"}', values: 1x30 0x60}
      - {series: 'ocp_stream_pages_raised_total{scope="series"}', values: 0x40 1x50}
      - {series: 'ocp_stream_pages_raised_total{scope="fleet"}', values: 0x75 1x15}
      - {series: 'ocp_stream_target_coverage{alpha="0.05"}', values: 0.95x90}
      - {series: 'ocp_stream_outcomes_total{alpha="0.05"}', values: 0+100x90}
      - {series: 'ocp_stream_covered_total{alpha="0.05"}', values: 0+85x90}
      - {series: 'ocp_stream_consumer_lag{topic="replay"}', values: 900000-1000x90}
      - {series: 'ocp_stream_no_progress{cause="keys"}', values: 1x90}
      - {series: 'ocp_stream_no_progress{cause="new_series"}', values: 0x70 1x20}
      - {series: 'ocp_stream_no_progress{cause="times"}', values: 1x30 0x60}
    alert_rule_test:
      - eval_time: 80m
        alertname: OcpStreamNoProgress
        exp_alerts:
          - exp_labels: {cause: keys, severity: ticket}
            exp_annotations:
              summary: Records arrive, but nothing is learned (keys). The log says why.
      - {eval_time: 80m, alertname: OcpStreamLagging, exp_alerts: []}
      - eval_time: 80m
        alertname: OcpStreamFleetIncident
        exp_alerts:
          - exp_labels: {kind: fleet_bias, severity: page}
            exp_annotations:
              summary: Many series went wrong at once (fleet_bias). The alarm names the worst.
      - eval_time: 45m
        alertname: OcpStreamSeriesPaged
        exp_alerts:
          - exp_labels: {scope: series, severity: page}
            exp_annotations:
              summary: A series has a grave incident. The log or the pages output says which.
      - {eval_time: 80m, alertname: OcpStreamSeriesPaged, exp_alerts: []}
      - eval_time: 80m
        alertname: OcpStreamManyAlarms
        exp_alerts:
          - exp_labels: {kind: stale, severity: ticket}
            exp_annotations:
              summary: More than 2% of the series have an open stale alarm.
      - eval_time: 80m
        alertname: OcpStreamFleetUndercovers
        exp_alerts:
          - exp_labels: {alpha: "0.05", severity: ticket}
            exp_annotations:
              summary: Coverage over all series is more than 3 points under its target.
