apiVersion: 1
providers:
  - name: ocp-stream
    type: file
    options:
      path: /etc/dashboards
