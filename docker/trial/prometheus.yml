global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: cellbridge
    static_configs:
      - targets: ["cellbridge:9502"]
        labels: { instance: trial }
