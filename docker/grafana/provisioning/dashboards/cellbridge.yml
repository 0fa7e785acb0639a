apiVersion: 1

providers:
  - name: cellbridge
    folder: cellbridge
    type: file
    options:
      path: /etc/grafana/dashboards
