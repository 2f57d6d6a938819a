# Targets to try ztick's runners and telemetry against. Every port is bound to loopback.
services:
  # The daemon itself, only with `docker compose --profile ztick up`. Export ZTICK_TOKEN first, as in
  # `export ZTICK_TOKEN=$(openssl rand -hex 32)`; the client commands read the same variable.
  ztick:
    profiles: [ztick]
    build:
      context: .
      dockerfile: packaging/Dockerfile
    environment:
      ZTICK_CONTROLLER_TOKEN: ${ZTICK_TOKEN:-}
    # A shutdown takes up to 8 s more than shutdown_grace, which is 25 s.
    stop_grace_period: 35s
    volumes:
      - ztick:/var/lib/ztick
    ports:
      - "127.0.0.1:5678:5678"
      - "127.0.0.1:5680:5680"

  # amqp://guest:guest@127.0.0.1, and the management UI on http://127.0.0.1:15672
  rabbitmq:
    image: rabbitmq:4-management
    ports:
      - "127.0.0.1:5672:5672"
      - "127.0.0.1:15672:15672"

  # redis://127.0.0.1
  redis:
    image: redis:7
    ports:
      - "127.0.0.1:6379:6379"

  # Takes traces over OTLP/HTTP on port 4318, and shows them on http://127.0.0.1:16686
  jaeger:
    image: jaegertracing/all-in-one:1.62.0
    environment:
      COLLECTOR_OTLP_HTTP_HOST_PORT: "0.0.0.0:4318"
    ports:
      - "127.0.0.1:4318:4318"
      - "127.0.0.1:16686:16686"

volumes:
  ztick:
