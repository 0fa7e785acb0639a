#!/usr/bin/env bash
# Builds the Dockerfile and runs the image as production does, with a simulated pack on a pty as its
# serial device. Then reads all three outputs from outside, replugs the pack, and stops it mid-outage.
#
#   ENGINE         docker (the default where it has a daemon), or podman as root
#   BUILDER_IMAGE  replaces the Dockerfile's; local-builder.sh makes one without a registry
#   IMAGE          checks this image, and builds none
#   CELLBRIDGE     the host's binary, which plays the pack
#
# Needs Linux, curl, jq, mbpoll, mosquitto, mosquitto_sub and python3.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=docker/scripts/bench.sh
source docker/scripts/bench.sh

readonly MAX_IMAGE_BYTES=15000000
engine=${ENGINE:-$(docker info &>/dev/null && echo docker || echo podman)}
image=${IMAGE:-localhost/cellbridge:check}
name=cellbridge-check-$$

build() {
    local arguments=(--tag "$image" ${BUILDER_IMAGE:+--build-arg "BUILDER_IMAGE=$BUILDER_IMAGE"} .)
    if [[ $engine == podman ]]; then
        # The OCI format has no HEALTHCHECK, and chroot isolation also works inside another container.
        buildah bud --format docker --isolation chroot --layers "${arguments[@]}"
    else
        docker build "${arguments[@]}"
    fi
}

engine() {
    if [[ $engine == podman ]]; then podman --runtime runc "$@"; else docker "$@"; fi
}

start_container() {
    local podman_only=()
    [[ $engine == podman ]] && podman_only=(--read-only-tmpfs=false)
    engine run --detach --name "$name" --network host --add-host broker:127.0.0.1 "${podman_only[@]}" \
        --ulimit nofile=1024:1024 --ulimit nproc=1024:1024 \
        --read-only --cap-drop ALL --security-opt no-new-privileges --group-add "$(id -g)" \
        --volume "$work/config:/etc/cellbridge:ro" --volume "$name:/var/lib/cellbridge" \
        --volume /dev:/host/dev:ro "$image" >/dev/null
}

# Like udev: a node that only its group may open, and a stable name that points to it.
plug_in() {
    rm -f "$work/pty"
    start_pack
    local node
    node=$(readlink "$work/pty")
    chgrp "$(id -g)" "$node"
    chmod 660 "$node"
    ln -sfn "/host$node" "$work/config/adapter"
}

clean_up() {
    local status=$?
    set +e
    ((status == 0)) || engine logs "$name" >&2
    engine rm --force "$name" >/dev/null
    engine volume rm "$name" >/dev/null
    clear_bench
}

inspect() { engine inspect --format "$1" "$name"; }
process_has() { grep -Eq "^$1:\s+$2(\s|$)" "/proc/$(inspect '{{.State.Pid}}')/status"; }
root_is_read_only() { grep -Eq '^\S+ / \S+ ro[, ]' "/proc/$(inspect '{{.State.Pid}}')/mounts"; }
only_program_is_ours() {
    [[ $(engine export "$name" | tar -t | grep -E '(^|/)s?bin/.') == usr/local/bin/cellbridge ]]
}
is_healthy() {
    # podman leaves the schedule to systemd, which may not be there.
    if [[ $engine == podman ]]; then engine healthcheck run "$name"; fi
    [[ $(inspect '{{.State.Health.Status}}') == healthy ]]
}
# seq starts again with each run, so only the time tells that a reading is from before the restart.
history_predates() {
    subscribe slot-1/history -c -i "$name" | jq -e --arg stop "$1" '.time < $stop'
}

[[ -n ${IMAGE:-} ]] || build
size=$(engine image inspect --format '{{.Size}}' "$image")
check "the image is $size bytes, at most $MAX_IMAGE_BYTES" test "$size" -le "$MAX_IMAGE_BYTES"

trap clean_up EXIT
write_config /etc/cellbridge/adapter broker
start_broker
plug_in
start_container

check_outputs
eventually "the image's HEALTHCHECK passes" is_healthy
check "it holds no shell or other program" only_program_is_ours
check "it runs as user 65532" process_has Uid 65532
check "it has no capabilities" process_has CapBnd 0+
check "its root is read-only" root_is_read_only

stop "$pack"
eventually "an unplugged pack goes offline" metric_is 'cellbridge_battery_up{battery="slot-1"}' '== 0'
plug_in
eventually "a replugged pack comes back" metric_is 'cellbridge_battery_up{battery="slot-1"}' '== 1'

# A stored session, so that the broker holds the backlog for a subscriber that comes after the gateway.
subscribe slot-1/history -c -i "$name" -E
stop "$broker"
eventually "readings wait in the outbox while the broker is away" metric_is cellbridge_outbox_messages '>= 3'
engine stop --time 20 "$name" >/dev/null
check "SIGTERM ends it with status 0" test "$(inspect '{{.State.ExitCode}}')" = 0
stopped=$(date -u +%FT%T.%3NZ)
engine rm "$name" >/dev/null
start_broker
start_container
eventually "a new container delivers the old one's backlog from the volume" history_predates "$stopped"
summary
