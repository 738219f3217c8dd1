# The Prometheus of docker-compose.yml.

global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # One job is one cache: the rules and the dashboard take its targets for nodes on one Redis.
  - job_name: tenure
    authorization: {credentials_file: /secrets/admin-token}
    static_configs:
      - targets: ["tenure:8081"]
