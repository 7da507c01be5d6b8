# A scheduler, workers and one sweep. docs/sweeps.md shows how to run it.
name: gpuloss

x-common: &common
  # No image name: services that build one name at the same time may collide.
  build: { context: .., dockerfile: docker/Dockerfile, target: cpu }
  pull_policy: build
  init: true
  user: "${OWNER:-1000:1000}"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    # Whoever reaches this port can run code on the cluster, so it stays on loopback.
    ports: ["127.0.0.1:8786:8786"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8786), 2)"]
      interval: 5s
      retries: 24

  worker:
    <<: *common
    profiles: [cpu]
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "${THREADS:-1}", --no-dashboard]
    environment: { GPULOSS_BACKEND: numpy }
    depends_on: &after-scheduler
      scheduler: { condition: service_healthy }
    deploy: { replicas: "${WORKERS:-2}" }
    restart: on-failure

  gpu-worker:
    <<: *common
    profiles: [gpu]
    build: { context: .., dockerfile: docker/Dockerfile, target: cuda }
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard]
    environment: { GPULOSS_BACKEND: cupy }
    depends_on: *after-scheduler
    deploy:
      resources:
        reservations:
          devices: [{ driver: nvidia, device_ids: ["${GPU:-0}"], capabilities: [gpu] }]
    restart: on-failure

  job:
    <<: *common
    command:
      - gpuloss
      - sweep
      - "${JOB:-itraxx-sweep.toml}"
      - --out
      - "${OUT:-results}"
      - --scheduler
      - tcp://scheduler:8786
    volumes: ["${DATA:-../examples}:/data"]
    depends_on: *after-scheduler
