# The agent with a PostgreSQL historian, and the simulator in the place of a DCS:
#   DB_PASSWORD=... docker compose -f deploy/compose.yaml up --build
# For a plant, edit config/agent.toml and remove the simulator. No port is published.

name: sidecut

x-sidecut: &sidecut
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  agent:
    <<: *sidecut
    environment:
      DB_PASSWORD: ${DB_PASSWORD:?set DB_PASSWORD}
    volumes:
      - ./config:/etc/sidecut:ro
      - data:/var/lib/sidecut
    stop_grace_period: 60s
    depends_on:
      database:
        condition: service_healthy

  simulator:
    <<: *sidecut
    command: [simulate, --host, 0.0.0.0, --auto-remote]

  database:
    # No newer than POSTGRES in the Dockerfile, or its pg_dump refuses the backup.
    image: postgres:15
    environment:
      POSTGRES_USER: sidecut
      POSTGRES_DB: plant
      POSTGRES_PASSWORD: ${DB_PASSWORD:?set DB_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, -U, sidecut, -d, plant]
      interval: 5s
    restart: unless-stopped

volumes:
  data:
  database:
