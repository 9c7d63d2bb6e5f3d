FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && strip target/release/levee

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /source/target/release/levee /usr/local/bin/levee
USER 65532:65532
# Mount levee.toml here, with both `listen` addresses on 0.0.0.0.
WORKDIR /etc/levee
EXPOSE 8080 8081
ENTRYPOINT ["levee"]
CMD ["serve"]
