# A device, a broker, a collector and the dashboard on one Linux machine. See docs/container.md.
#
#   echo EARMARK_HOST=hub.local >.env
#   docker compose up --build --detach
#   docker compose run --rm setup links
name: earmark

x-service: &service
  image: earmark:local
  # The service `setup` builds the image, which is in no registry.
  pull_policy: never
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  logging:
    driver: local
  depends_on:
    setup:
      condition: service_completed_successfully

services:
  # Makes the fleet and the tokens once, and at each start gives every service its own login.
  setup:
    image: earmark:local
    build: .
    pull_policy: never
    entrypoint: [tini, --, python, -Pm, earmark_container]
    command: [setup]
    environment:
      EARMARK_HOST: ${EARMARK_HOST:?write in the file .env the name or address by which other machines reach this one, as in EARMARK_HOST=hub.local}
      EARMARK_DEVICE_ID: ${EARMARK_DEVICE_ID:-home}
    network_mode: none
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    healthcheck:
      disable: true
    volumes:
      - fleet:/data
      - broker-login:/logins/broker
      - collector-login:/logins/collector
      - dashboard-login:/logins/dashboard
      - earmark-login:/logins/earmark

  broker:
    <<: *service
    entrypoint: [tini, --, mosquitto]
    command: [-c, /logins/broker/earmark.conf]
    ports: ["8883:8883"]
    networks:
      default:
      operator:
        aliases: ["${EARMARK_HOST:-broker}"]
    # Each device takes a file descriptor.
    ulimits:
      nofile: 65536
    # The collector's check fails when the broker does.
    healthcheck:
      disable: true
    volumes:
      - broker:/data
      - broker-login:/logins/broker:ro

  collector:
    <<: *service
    command: [fleet, collect, --fleet, /logins/collector, --broker, "mqtts://broker", --name, hub]
    healthcheck:
      test: [CMD, python, -Pm, earmark_container, check-collector]
      start_period: 60s
    volumes:
      - database:/data
      - collector-login:/logins/collector:ro

  dashboard:
    <<: *service
    entrypoint: [tini, --, python, -Pm, earmark_container]
    command: [dashboard]
    ports: ["8750:8750"]
    networks: [dashboard]
    # The collector makes the database.
    depends_on:
      collector:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -Pm, earmark_container, check-dashboard]
      start_period: 60s
    volumes:
      - database:/data
      - dashboard-login:/logins/dashboard:ro

  earmark:
    <<: *service
    entrypoint: [tini, --, python, -Pm, earmark_container]
    command: [listen]
    environment:
      EARMARK_SOURCE: ${EARMARK_SOURCE:-}
      EARMARK_NOTICE_URL: ${EARMARK_NOTICE_URL:-}
    ports: ["8751:8751"]
    # With the whole folder and a rule for ALSA's devices, a microphone can be plugged in later.
    device_cgroup_rules: ["c 116:* rw"]
    group_add: ["${EARMARK_AUDIO_GID:-29}"]
    volumes:
      - earmark:/data
      - earmark-login:/logins/earmark:ro
      - /dev/snd:/dev/snd
      - /etc/localtime:/etc/localtime:ro
      - type: bind
        source: ${EARMARK_SETTINGS:-/dev/null}
        target: /config/earmark.toml
        read_only: true
        bind:
          create_host_path: false

  # The operator's commands, as in `docker compose run --rm fleet list`.
  fleet:
    <<: *service
    profiles: [operator]
    restart: "no"
    entrypoint: [tini, --, earmark, fleet]
    command: [--help]
    working_dir: /data/fleet
    networks: [operator]
    healthcheck:
      disable: true
    volumes:
      - fleet:/data

networks:
  dashboard:
  operator:

volumes:
  fleet:
  broker:
  database:
  earmark:
  broker-login:
  collector-login:
  dashboard-login:
  earmark-login:
