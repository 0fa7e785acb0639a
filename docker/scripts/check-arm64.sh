#!/usr/bin/env bash
# Cross-builds the gateway for arm64 and runs it under qemu-user, reading all three outputs.
#
#   RUSTC       a compiler with the arm64 standard library, if the one on PATH has none:
#               `rustup target add aarch64-unknown-linux-gnu`, or Debian's rustc-web and libstd-rust-web-dev:arm64
#   CELLBRIDGE  the host's binary, which plays the pack, so that the two architectures must agree on the wire
#
# Needs gcc-aarch64-linux-gnu, libc6-dev-arm64-cross, qemu-user, curl, jq, mbpoll, mosquitto, mosquitto_sub, python3.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=docker/scripts/bench.sh
source docker/scripts/bench.sh

readonly TARGET=aarch64-unknown-linux-gnu
binary=${CARGO_TARGET_DIR:-target}/$TARGET/release/cellbridge
emulated=(qemu-aarch64 -L /usr/aarch64-linux-gnu "$binary")
config=$work/config/cellbridge.toml

CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
    cargo build --release --locked --no-default-features --target "$TARGET"

# Over TCP, because qemu-user 7.2 lacks the TCGETS2 ioctl with which a serial port's speed is set.
write_config "tcp://127.0.0.1:$line_port" 127.0.0.1
start_broker
"$cellbridge" simulate tower --swap-every 0s --tcp "127.0.0.1:$line_port" >/dev/null &
"${emulated[@]}" run --config "$config" &
gateway=$!

check_outputs
check "health passes" "${emulated[@]}" health --config "$config"
stop "$broker"
eventually "readings wait in the outbox while the broker is away" metric_is cellbridge_outbox_messages '>= 3'
check "the outbox is on disk" metric_is cellbridge_outbox_durable '== 1'
kill "$gateway"
check "SIGTERM ends it with status 0" wait "$gateway"
echo "$binary is $(stat -c %s "$binary") bytes"
summary
