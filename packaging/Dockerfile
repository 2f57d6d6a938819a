# From the repository's root: docker build -f packaging/Dockerfile -t ztick .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --profile dist --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --home-dir /var/lib/ztick --create-home --skel /dev/null ztick
COPY --from=build /src/target/dist/ztick /usr/bin/ztick
USER 10001
WORKDIR /var/lib/ztick
VOLUME /var/lib/ztick
# These addresses are beyond loopback, so clients need a token. Run it with ZTICK_CONTROLLER_TOKEN, and with
# --stop-timeout 35, since a shutdown takes up to 33 s.
ENV ZTICK_CONTROLLER_LISTEN=0.0.0.0:5678 ZTICK_HTTP_LISTEN=0.0.0.0:5680
EXPOSE 5678 5680
ENTRYPOINT ["ztick"]
