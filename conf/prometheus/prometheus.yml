# Scrapes ballastd. The alert rules expect the job to be named "ballast".
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: ballast
    # With http_tls_cert, add `scheme: https`. Metrics need no token.
    static_configs:
      # One for each server. A name must be in that server's data_host or http_names.
      - targets: ["127.0.0.1:4480"]
