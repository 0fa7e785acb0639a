#!/usr/bin/env bash
# Makes a builder image where none can be pulled: Debian from debootstrap, the installed Rust toolchain,
# and the crates of Cargo.lock. Run it as root, and again when Cargo.lock changes. Then:
#
#   BUILDER_IMAGE=localhost/cellbridge-builder docker/scripts/check-image.sh
#
#   ENGINE        podman (the default) or docker
#   BUILDER_ROOT  where the image's files are kept between runs
set -euo pipefail
cd "$(dirname "$0")/../.."

root=${BUILDER_ROOT:-target/builder-root}
sysroot=$(rustc --print sysroot)

if [[ ! -x $root/usr/bin/gcc ]]; then
    debootstrap --variant=minbase --include=gcc,libc6-dev,ca-certificates bookworm "$root"
fi
cp -a "$sysroot/bin" "$sysroot/lib" "$root/usr/local/"

# Cargo looks for its config in every parent of the folder that it builds in.
cargo vendor --locked --quiet "$root/vendor" >/dev/null
install -D -m 644 /dev/stdin "$root/.cargo/config.toml" <<'TOML'
source.crates-io.replace-with = "vendor"
source.vendor.directory = "/vendor"
TOML

tar -C "$root" --exclude ./var/cache/apt -c . |
    "${ENGINE:-podman}" import --change 'ENV PATH=/usr/local/bin:/usr/bin:/bin' - localhost/cellbridge-builder
