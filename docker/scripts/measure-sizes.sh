#!/usr/bin/env bash
# Prints what each battery of the demo costs on MQTT, in Prometheus and in the outbox, for docs/deployment.md.
# CELLBRIDGE is the binary. Needs curl, jq, mosquitto_sub and python3.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=docker/scripts/bench.sh
source docker/scripts/bench.sh

"$cellbridge" demo --http-port "$http_port" --mqtt-port "$mqtt_port" --modbus-port "$modbus_port" >/dev/null &
demo=$!
within_a_minute metrics

# The mean payload of ten readings.
state_bytes() {
    mosquitto_sub -h 127.0.0.1 -p "$mqtt_port" -t "cellbridge/+/$1/state" -C 10 -W 120 -F %l |
        awk '{ sum += $1 } END { printf "%d", sum / NR }'
}

series() { metrics | grep -v '^#' | grep "$@" | wc -lc | awk '{ print $1 " | " $2 }'; }
batteries() { curl -fsS --noproxy '*' "http://127.0.0.1:$http_port/api/v1/batteries$1"; }

within_a_minute metric_is cellbridge_mqtt_connected '== 1'
echo "| what | cells | bytes a reading | series | bytes a scrape |"
for battery in $(batteries "" | jq -r '.[].battery'); do
    online="cellbridge_battery_up{battery=\"$battery\"}"
    if ! within_a_minute metric_is "$online" '== 1'; then
        echo "| $battery, offline | | | $(series -E "^cellbridge_(battery|cell)_.*battery=\"$battery\"") |"
        continue
    fi
    what=$(batteries "/$battery" | jq -r '"\(.battery), \(.profile) | \(.cell_count // "")"')
    cost=$(series -E "^cellbridge_(battery|cell)_.*battery=\"$battery\"")
    echo "| $what | $(state_bytes "$battery") | $cost |"
done
port=$(batteries "" | jq -r '.[0].port')
echo "| a port | | | $(series -E "^cellbridge_port_.*port=\"$port\"") |"
echo "| the gateway | | | $(series -Ev '^cellbridge_(battery|cell|port|feed)_') |"
stop "$demo"

# The demo's broker has gone with it, so this gateway's readings all go to its outbox.
write_config "$work/pty" 127.0.0.1
start_pack
"$cellbridge" run --config "$work/config/cellbridge.toml" &

# backlog_at COUNT: the outbox's messages and bytes once it holds that many.
backlog_at() {
    within_a_minute metric_is cellbridge_outbox_messages ">= $1"
    metrics | awk '/^cellbridge_outbox_messages/ { n = $2 } /^cellbridge_outbox_size_bytes/ { b = $2 } END { print n, b }'
}
first=$(backlog_at 10)
for count in 50 90 130; do last=$(backlog_at "$count"); done
echo "$first $last" | awk '{ printf "outbox: %d bytes a Tower reading, over %d\n", ($4 - $2) / ($3 - $1), $3 - $1 }'
