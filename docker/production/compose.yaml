# One gateway on an edge computer. Edit config/cellbridge.toml, then: docker compose up -d
# docs/deployment.md explains each choice.
name: cellbridge

services:
  cellbridge:
    image: cellbridge:${CELLBRIDGE_TAG:-local}
    build: ../..
    # Docker takes the reload signal for a manual stop, so `unless-stopped` would not survive a reboot.
    restart: always
    ports:
      # The container listens on 5020, so that port 502 needs no capability.
      - "${MODBUS_BIND:-0.0.0.0}:502:5020"
      - "${HTTP_BIND:-0.0.0.0}:9502:9502"
    volumes:
      - ./config:/etc/cellbridge:ro
      - outbox:/var/lib/cellbridge
      # `devices:` copies a node once, at start, and loses an adapter that is replugged or plugged in late.
      # This view of /dev stays current, and the rules below say which of its nodes may be opened.
      - /dev:/host/dev:ro
    device_cgroup_rules:
      - "c 188:* rw" # ttyUSB
      - "c 166:* rw" # ttyACM
    group_add:
      - "${DIALOUT_GID:-20}" # getent group dialout
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging:
      driver: json-file
      options: { max-size: 5m, max-file: "3" }

volumes:
  outbox:
