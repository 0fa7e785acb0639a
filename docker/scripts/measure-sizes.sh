#!/usr/bin/env bash
# Prints what each battery of the demo costs on MQTT and in Prometheus: the table in docs/deployment.md.
# CELLBRIDGE is the binary. Needs curl, jq, mosquitto_sub and python3.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=docker/scripts/bench.sh
source docker/scripts/bench.sh

"$cellbridge" demo --http-port "$http_port" --mqtt-port "$mqtt_port" --modbus-port "$modbus_port" &>/dev/null &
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
