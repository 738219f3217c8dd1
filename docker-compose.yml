# The demo with its monitoring: run `docker compose up --build`, and open http://127.0.0.1:3000.
# Ports are published on loopback only. See docs/deploy.md.
#
# To reload: docker compose exec tenure sh -c 'kill -HUP 1'
# `docker compose kill -s HUP` marks the container as stopped by hand, so a reboot leaves it down.

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  read_only: true
  restart: unless-stopped

x-tenure-image: &tenure-image
  <<: *confined
  build: {context: ., dockerfile: deploy/Dockerfile}
  init: true

services:
  # Makes the admin token at the first start, and ends. Only root can write to a new volume.
  token:
    <<: *tenure-image
    user: "0:0"
    entrypoint: [sh, -ec]
    command:
      - |
        test -s /secrets/admin-token ||
          python -c 'import secrets; print(secrets.token_hex(24))' > /secrets/admin-token
    volumes: ["secrets:/secrets"]
    healthcheck: {disable: true}
    network_mode: none
    restart: "no"

  tenure:
    <<: *tenure-image
    entrypoint: [sh, -ec]
    command:
      - |
        TENURE_ADMIN_TOKEN=$$(cat /secrets/admin-token) exec tenure serve
    environment:
      TENURE_CONFIG: /etc/tenure/tenure.yaml
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
    volumes:
      # The folder, because a mounted file does not follow an editor that replaces it.
      - ./deploy/compose:/etc/tenure:ro
      - secrets:/secrets:ro
      - state:/var/lib/tenure
    tmpfs: [/tmp]
    networks: [default, store]
    stop_grace_period: 40s
    depends_on:
      token: {condition: service_completed_successfully}
      redis: {condition: service_healthy}
      origin: {condition: service_started}

  # It has no password, so only Tenure shares its network.
  redis:
    <<: *confined
    image: redis:7.4-alpine
    user: redis
    entrypoint: [redis-server]
    command:
      - --bind
      - 0.0.0.0
      - --port
      - "6379"
      - --protected-mode
      - "no"
      - --save
      - ""
      - --maxmemory
      - 256mb
    healthcheck:
      test: [CMD, redis-cli, -p, "6379", ping]
      interval: 2s
    networks: [store]

  origin:
    <<: *tenure-image
    entrypoint: [python, /demo/demo.py]
    command: [origin, "0.0.0.0:9000"]
    volumes: ["./deploy/compose:/demo:ro"]
    healthcheck: {disable: true}

  traffic:
    <<: *tenure-image
    entrypoint: [python, /demo/demo.py]
    command: [traffic, "tenure:8080", news.localhost, shop.localhost, blog.localhost]
    volumes: ["./deploy/compose:/demo:ro"]
    healthcheck: {disable: true}
    depends_on:
      tenure: {condition: service_healthy}

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    entrypoint: [prometheus]
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=2d
      - --web.listen-address=0.0.0.0:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - secrets:/secrets:ro
      - prometheus:/prometheus
    depends_on:
      token: {condition: service_completed_successfully}

  # Anybody who reaches it may look. It has no account, and so no default password.
  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    read_only: false
    environment:
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tenure.json
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on:
      prometheus: {condition: service_started}

networks:
  store: {internal: true}

volumes:
  grafana:
  prometheus:
  secrets:
  state:
