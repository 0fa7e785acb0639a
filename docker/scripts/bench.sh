# shellcheck shell=bash
# What the scripts here share: a broker, a simulated pack, and a client for each output.

cellbridge=${CELLBRIDGE:-target/debug/cellbridge}
work=$(mktemp -d)
passed=0
ports=$(python3 -c '
import socket
probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(4)]
print(*(probe.getsockname()[1] for probe in probes))')
# shellcheck disable=SC2034 # not every script needs each
read -r mqtt_port modbus_port http_port line_port <<<"$ports"

clear_bench() {
    local pid
    for pid in $(jobs -p); do stop "$pid"; done
    rm -rf "$work"
}
trap clear_bench EXIT

stop() {
    kill "$1" || true
    wait "$1" || true
}

# check WHAT COMMAND...
check() {
    "${@:2}" >/dev/null || { echo "FAILED: $1" >&2; exit 1; }
    echo "ok: $1"
    passed=$((passed + 1))
}

# eventually WHAT COMMAND...
eventually() { check "$1" within_a_minute "${@:2}"; }

within_a_minute() {
    local deadline=$((SECONDS + 60))
    until "$@" &>/dev/null; do
        ((SECONDS < deadline)) || return 1
        sleep 0.2
    done
}

summary() { echo "$passed passed, 0 failed"; }

# write_config SERIAL_PATH BROKER_HOST
write_config() {
    install -d -m 755 "$work/config"
    install -m 644 /dev/stdin "$work/config/cellbridge.toml" <<TOML
gateway.name = "check"
mqtt.url = "mqtt://$2:$mqtt_port"
modbus_tcp.listen = "127.0.0.1:$modbus_port"
http.listen = "127.0.0.1:$http_port"

[[port]]
path = "$1"
battery = [{ name = "slot-1", profile = "tower", unit_id = 1 }]
TOML
}

start_broker() {
    cat >"$work/mosquitto.conf" <<CONF
listener $mqtt_port 127.0.0.1
allow_anonymous true
user $(id -un)
persistence true
persistence_location $work/
log_dest none
CONF
    PATH=$PATH:/usr/sbin mosquitto -c "$work/mosquitto.conf" &
    # shellcheck disable=SC2034 # for the scripts that source this one
    broker=$!
    within_a_minute subscribe status -E
}

# A Tower pack behind the link $work/pty.
start_pack() {
    "$cellbridge" simulate tower --swap-every 0s --pty "$work/pty" >/dev/null &
    # shellcheck disable=SC2034
    pack=$!
    within_a_minute test -e "$work/pty"
}

# subscribe TOPIC [OPTION...]: prints one message.
subscribe() { mosquitto_sub -h 127.0.0.1 -p "$mqtt_port" -q 1 -C 1 -W 5 -t "cellbridge/check/$1" "${@:2}"; }

metrics() { curl -fsS --noproxy '*' "http://127.0.0.1:$http_port/metrics"; }

# metric_is SERIES COMPARISON
metric_is() { metrics | awk -v series="$1" "\$1 == series && \$2 $2 { found = 1 } END { exit !found }"; }

mqtt_has_cells() {
    cells=$(subscribe slot-1/state | jq -e '.cell_voltages_v | length') && ((cells > 0))
}

modbus_agrees() {
    local address
    address=$("$cellbridge" map --format csv | awk -F, '$1 == "cell_count" && $3 == "u32" { print $2 }')
    mbpoll -1 -0 -a 1 -t 4:int -B -r "$address" -p "$modbus_port" 127.0.0.1 |
        grep -E "^\[$address\]:\s+$cells\$"
}

check_outputs() {
    eventually "MQTT delivers a reading with its cells" mqtt_has_cells
    eventually "Modbus TCP counts the same $cells cells" modbus_agrees
    eventually "/metrics counts them too" metric_is 'cellbridge_battery_cells{battery="slot-1"}' "== $cells"
}
