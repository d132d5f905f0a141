# For local work. The project's checks start their own servers, and do not run this file.
#   postgres://postgres:postgres@127.0.0.1:5432/postgres, or port 6432 for the pooler
services:
  postgres:
    image: postgres:18
    environment:
      POSTGRES_PASSWORD: postgres
    ports:
      - "127.0.0.1:5432:5432"
    healthcheck:
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "postgres"]
      interval: 2s
      retries: 30

  pgbouncer:
    image: edoburu/pgbouncer
    environment:
      DB_HOST: postgres
      DB_USER: postgres
      DB_PASSWORD: postgres
      AUTH_TYPE: scram-sha-256
      POOL_MODE: transaction
    ports:
      - "127.0.0.1:6432:5432"
    depends_on:
      postgres:
        condition: service_healthy

  # docker compose --profile citus up, then TEST_CITUS_URL=postgres://postgres:postgres@127.0.0.1:5433/postgres npm test
  citus:
    profiles: [citus]
    image: citusdata/citus:13.2
    command: ["postgres", "-c", "citus.enable_statistics_collection=off"]
    environment:
      POSTGRES_PASSWORD: postgres
    ports:
      - "127.0.0.1:5433:5432"

  # The same with --profile timescale, and TEST_TIMESCALE_URL on port 5434.
  timescale:
    profiles: [timescale]
    image: timescale/timescaledb:latest-pg17
    environment:
      POSTGRES_PASSWORD: postgres
      TIMESCALEDB_TELEMETRY: "off"
    ports:
      - "127.0.0.1:5434:5432"
