# docker compose -f deploy/compose.yaml up --build
#
# SIP and RTP carry addresses, so the gateway and the proxy use the host's network. As written
# they listen on loopback. Redis has no network: its socket is in a volume.

name: scudif

x-confined: &confined
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  restart: unless-stopped

x-build: &build
  context: ..
  dockerfile: deploy/Dockerfile
  target: gateway

services:
  redis:
    <<: *confined
    image: redis:7-bookworm
    user: redis
    network_mode: none
    command: [redis-server, --port, "0", --save, "", --unixsocket, /data/redis.sock, --unixsocketperm, "666"]
    volumes: ["redis:/data"]

  gateway:
    <<: *confined
    build: *build
    network_mode: host
    # With `lab` in place of `run`, simulated handsets stand behind it.
    command: [run, -c, /etc/scudif/scudif.toml]
    volumes:
      - ./examples/compose.toml:/etc/scudif/scudif.toml:ro
      - {type: volume, source: redis, target: /run/redis, volume: {nocopy: true}}
      - records:/var/log/scudif
    ulimits: {nofile: 65536}
    stop_grace_period: 20s
    depends_on: [redis]

  kamailio-config:
    <<: *confined
    build: *build
    network_mode: none
    restart: "no"
    healthcheck: {disable: true}
    command: >-
      plugin kamailio config --out /proxy --listen 127.0.0.1:5070 --gateway 127.0.0.1:5060
      --redis unix:///run/redis/redis.sock
    volumes: ["proxy:/proxy"]

  kamailio:
    <<: *confined
    build: {<<: *build, target: kamailio}
    network_mode: host
    command: [-f, /proxy/kamailio.cfg]
    volumes:
      - {type: volume, source: proxy, target: /proxy, read_only: true, volume: {nocopy: true}}
      - {type: volume, source: redis, target: /run/redis, volume: {nocopy: true}}
    depends_on:
      redis: {condition: service_started}
      kamailio-config: {condition: service_completed_successfully}

volumes:
  redis:
  records:
  proxy:
