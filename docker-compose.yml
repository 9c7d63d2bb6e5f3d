# The demo shop on two instances: ports 8080 and 8090, with their admin ports at 8081 and 8091.
# The passwords are for a demo. Every port is published on loopback only.
name: levee

x-levee: &levee
  build: .
  environment:
    DATABASE_URL: postgres://shop_reader:shop_reader@postgres/shop
    VALKEY_URL: valkey://valkey:6379
    LEVEE_LISTEN: 0.0.0.0:8080
    LEVEE_ADMIN_LISTEN: 0.0.0.0:8081
    LEVEE_ADMIN_TOKEN: demo
  volumes:
    - ./examples/shop/levee.toml:/etc/levee/levee.toml:ro
  read_only: true
  cap_drop: [ALL]

x-instance: &instance
  <<: *levee
  depends_on:
    migrate: {condition: service_completed_successfully}
    valkey: {condition: service_healthy}
  healthcheck:
    # The image has no curl.
    test:
      - CMD
      - bash
      - -c
      - exec 3<>/dev/tcp/127.0.0.1/8081 && printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 && grep -q '^ready' <&3
    interval: 2s
    retries: 15
  stop_grace_period: 25s

services:
  postgres:
    image: postgres:18
    environment:
      POSTGRES_DB: shop
      POSTGRES_PASSWORD: postgres
    volumes:
      - ./examples/shop/schema.sql:/docker-entrypoint-initdb.d/shop.sql:ro
    healthcheck:
      # Over TCP, which stays closed while the shop is being loaded.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, postgres]
      interval: 2s
      retries: 60

  valkey:
    image: valkey/valkey:8.1
    command: [valkey-server, --save, "", --maxmemory, 256mb, --maxmemory-policy, allkeys-lfu]
    healthcheck:
      test: [CMD, valkey-cli, ping]
      interval: 2s
      retries: 15

  migrate:
    <<: *levee
    command: [migrate, --database-url, "postgres://shop_owner:shop_owner@postgres/shop"]
    depends_on:
      postgres: {condition: service_healthy}

  levee-1:
    <<: *instance
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]

  levee-2:
    <<: *instance
    ports: ["127.0.0.1:8090:8080", "127.0.0.1:8091:8081"]
