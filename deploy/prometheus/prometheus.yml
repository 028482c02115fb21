global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: ocp-stream
    static_configs:
      - targets: ["ocp-stream:9464"]
