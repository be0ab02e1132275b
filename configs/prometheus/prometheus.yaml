# A complete Prometheus config for one host. List each agent's metrics endpoint under `targets`.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: gridshed          # the rules and the dashboard select this job
    static_configs:
      - targets: ["127.0.0.1:9108"]
        labels: {bus: "59"}     # also names the bus while its agent is down
