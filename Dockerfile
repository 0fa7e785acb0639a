# Any Debian-based image with Rust and a C compiler. Nothing below names a CPU architecture.
ARG BUILDER_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=scratch

FROM ${BUILDER_IMAGE} AS build
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
WORKDIR /build

# Dependencies get a layer of their own, rebuilt only when the manifest changes.
COPY Cargo.toml Cargo.lock ./
COPY .cargo .cargo
RUN mkdir src \
    && touch src/lib.rs \
    && echo 'fn main() {}' > src/main.rs \
    && cargo build --release --locked --no-default-features \
    && rm -r src

# COPY keeps old timestamps, and cargo would take the stub's build for the newer one.
COPY . .
RUN touch src/lib.rs src/main.rs \
    && cargo build --release --locked --no-default-features

# The whole root filesystem: the binary, what ldd says it loads, CA roots and the licences.
RUN install -D target/release/cellbridge /rootfs/usr/local/bin/cellbridge \
    && ldd target/release/cellbridge | grep -o '/[^ ]*' | xargs -I '{}' install -D '{}' '/rootfs{}' \
    && install -D -m 644 -t /rootfs/etc/ssl/certs /etc/ssl/certs/ca-certificates.crt \
    && install -D -m 644 -t /rootfs/usr/share/doc/cellbridge LICENSE-APACHE LICENSE-MIT \
    && install -d /rootfs/etc/cellbridge /state

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="cellbridge" \
      org.opencontainers.image.description="A battery gateway: RS-485 Modbus RTU in; MQTT, Modbus TCP and Prometheus out" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY --from=build /rootfs /
# A new named volume takes its owner from this directory.
COPY --from=build --chown=65532:65532 /state /var/lib/cellbridge

ENV PATH=/usr/local/bin:/usr/bin:/bin \
    CELLBRIDGE_GATEWAY__DATA_DIR=/var/lib/cellbridge
USER 65532:65532
# With no /tmp, SQLite puts its temporary files in the working directory.
WORKDIR /var/lib/cellbridge
VOLUME /var/lib/cellbridge
EXPOSE 5020 9502
HEALTHCHECK --interval=15s --timeout=5s --start-period=10s \
    CMD ["/usr/local/bin/cellbridge", "health", "--config", "/etc/cellbridge/cellbridge.toml"]
# Without this, Docker stops restarting a container that has been sent SIGHUP.
STOPSIGNAL SIGTERM
ENTRYPOINT ["/usr/local/bin/cellbridge"]
CMD ["run", "--config", "/etc/cellbridge/cellbridge.toml"]
