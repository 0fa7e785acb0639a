# The whole chain on simulated devices: docker compose up --build, then http://127.0.0.1:3000
# Nothing here asks for a password, so every port is published on loopback only.
name: cellbridge-trial

x-cellbridge: &cellbridge
  build: ../..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-simulator: &simulator
  <<: *cellbridge
  healthcheck: { disable: true } # the image's check is for a gateway

services:
  tower:
    <<: *simulator
    command: [simulate, tower, --tcp, "0.0.0.0:4001"]

  omara:
    <<: *simulator
    command: [simulate, omara, --tcp, "0.0.0.0:4002"]

  bms:
    <<: *simulator
    command: [simulate, bms, --tcp, "0.0.0.0:4003"]

  pcs:
    <<: *simulator
    command: [simulate, pcs, --tcp, "0.0.0.0:4004"]

  cellbridge:
    <<: *cellbridge
    depends_on: [tower, omara, bms, pcs, mosquitto]
    ports:
      - "127.0.0.1:9502:9502"
      - "127.0.0.1:5020:5020"
    volumes:
      - ./cellbridge.toml:/etc/cellbridge/cellbridge.toml:ro
      - outbox:/var/lib/cellbridge

  mosquitto:
    image: ${MOSQUITTO_IMAGE:-eclipse-mosquitto:2.0.22}
    ports:
      - "127.0.0.1:1883:1883"
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    ports:
      - "127.0.0.1:9090:9090"
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:13.2.3}
    depends_on: [prometheus]
    ports:
      - "127.0.0.1:3000:3000"
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
    volumes:
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  outbox:
