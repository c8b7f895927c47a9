# Scrapes a venue made by `twinbook init` on this host. The alerts rely on these job names.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # With [tls], add to each job: scheme: https, and tls_config: { ca_file: ca.pem }
  - job_name: twinbook-node
    static_configs:
      - targets: ["127.0.0.1:7403", "127.0.0.1:7408"]
  - job_name: twinbook-gateway
    static_configs:
      - targets: ["127.0.0.1:7411"]
