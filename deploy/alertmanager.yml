# Add Slack, PagerDuty or mail to the receiver: https://prometheus.io/docs/alerting/latest/configuration/
route:
  receiver: on-call
  # ocp-stream has already thinned out bursts, so each page goes out by itself and at once.
  group_by: ["..."]
  group_wait: 0s
receivers:
  - name: on-call
