# upmrd, Prometheus and Grafana, published on loopback only. docs/operations.md says how to make the secrets.
services:
  upmrd:
    build:
      context: ../..
      dockerfile: deploy/container/Dockerfile
    init: true
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    tmpfs: [/tmp]
    environment:
      UPMRD_DAEMON__OPERATOR_TOKEN_FILE: /run/secrets/operator_token
      UPMRD_DAEMON__READ_TOKEN_FILE: /run/secrets/read_token
      UPMRD_DAEMON__METRICS_TOKEN_FILE: /run/secrets/metrics_token
      UPMRD_DAEMON__LOG_FORMAT: json
      # Only tenants that declare a deadline are deferred and paid.
      UPMRD_PRICING__UNDECLARED: never_deferred
    secrets: [operator_token, read_token, metrics_token]
    volumes:
      - state:/var/lib/upmrd
      # Until you mount a folder that holds your own config.toml, the load is generated.
      # - ./config:/etc/upmrd:ro
    ports: ["127.0.0.1:9787:9787"]

  prometheus:
    image: prom/prometheus:v2.53.4
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=400d
    secrets: [metrics_token]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    # No port is published: it has no sign-in, and holds tenants' figures.

  grafana:
    image: grafana/grafana:12.1.1
    restart: unless-stopped
    environment:
      GF_PLUGINS_PREINSTALL_SYNC: yesoreyeram-infinity-datasource
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/upmrd.json
    secrets: [grafana_password, read_token]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/upmrd.json:/etc/grafana/dashboards/upmrd.json:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]

secrets:
  operator_token:
    file: secrets/operator_token
  read_token:
    file: secrets/read_token
  metrics_token:
    file: secrets/metrics_token
  grafana_password:
    file: secrets/grafana_password

volumes:
  state:
  prometheus:
  grafana:
