rule_files: [alerts.yml]

# A check with no exp_alerts expects silence.
tests:
  - name: a gateway is down after two minutes, and other jobs are not ours
    interval: 1m
    input_series:
      - series: up{instance="a", job="cellbridge-east"}
        values: 1 0x5
      - series: up{instance="b", job="node"}
        values: 0x6
    alert_rule_test:
      - { eval_time: 2m, alertname: CellbridgeGatewayDown }
      - eval_time: 3m
        alertname: CellbridgeGatewayDown
        exp_alerts:
          - exp_labels: { instance: a, job: cellbridge-east, severity: critical }
            exp_annotations:
              summary: a cannot be scraped, so none of its batteries is watched.

  - name: a fixed battery alerts when offline, and its namesake on another gateway does not
    interval: 1m
    input_series:
      - series: cellbridge_battery_up{instance="a", battery="string"}
        values: 1 0x9
      - series: cellbridge_battery_info{instance="a", battery="string", profile="omara", port="p"}
        values: 1x60
      - series: cellbridge_battery_up{instance="b", battery="string"}
        values: 1x10
      - series: cellbridge_battery_info{instance="b", battery="string", profile="tower", port="p"}
        values: 1x60
      - series: cellbridge_port_up{instance="b", port="p"}
        values: 0x10
    alert_rule_test:
      - { eval_time: 2m, alertname: CellbridgeBatteryOffline }
      - eval_time: 3m
        alertname: CellbridgeBatteryOffline
        exp_alerts:
          - exp_labels: { instance: a, battery: string, severity: critical }
            exp_annotations:
              summary: string on a is offline. The status page says why.

  - name: a lost adapter is one alert, not one a battery
    interval: 1m
    input_series:
      - series: cellbridge_battery_up{instance="a", battery="string"}
        values: 0x9
      - series: cellbridge_battery_info{instance="a", battery="string", profile="omara", port="p"}
        values: 1x60
      - series: cellbridge_port_up{instance="a", port="p"}
        values: 0x9
    alert_rule_test:
      - { eval_time: 1m, alertname: CellbridgePortDown }
      - { eval_time: 5m, alertname: CellbridgeBatteryOffline }
      - eval_time: 5m
        alertname: CellbridgePortDown
        exp_alerts:
          - exp_labels: { instance: a, port: p, severity: critical }
            exp_annotations:
              summary: a cannot open p. Check the adapter.

  - name: an empty slot is no incident until it has been empty for a day
    interval: 1m
    input_series:
      - series: cellbridge_battery_up{instance="a", battery="slot-1"}
        values: 1x10 0x1500
      - series: cellbridge_battery_info{instance="a", battery="slot-1", profile="tower", port="p1"}
        values: 1x1510
      - series: cellbridge_battery_up{instance="a", battery="slot-2"}
        values: 1x1510
      - series: cellbridge_battery_info{instance="a", battery="slot-2", profile="tower", port="p2"}
        values: 1x1510
    alert_rule_test:
      - { eval_time: 1h, alertname: CellbridgeBatteryOffline }
      - { eval_time: 1h, alertname: CellbridgeCabinetSilent }
      - { eval_time: 24h, alertname: CellbridgeSlotIdle }
      - eval_time: 25h
        alertname: CellbridgeSlotIdle
        exp_alerts:
          - exp_labels: { instance: a, battery: slot-1, severity: info }
            exp_annotations:
              summary: No pack has answered in slot-1 on a for a day.

  - name: a cabinet where no slot answers alerts, but its new slots are not called idle
    interval: 1m
    input_series:
      - series: cellbridge_battery_up{instance="a", battery="slot-1"}
        values: 0x60
      - series: cellbridge_battery_info{instance="a", battery="slot-1", profile="tower", port="p1"}
        values: 1x60
      - series: cellbridge_battery_up{instance="a", battery="string"}
        values: 1x60
      - series: cellbridge_battery_info{instance="a", battery="string", profile="omara", port="p2"}
        values: 1x60
    alert_rule_test:
      - { eval_time: 14m, alertname: CellbridgeCabinetSilent }
      - eval_time: 15m
        alertname: CellbridgeCabinetSilent
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: No slot of a answers. The cabinet is empty, or its wiring has no power.
      - { eval_time: 1h, alertname: CellbridgeSlotIdle }

  - name: a Tower pack marked as fixed alerts like any battery
    interval: 1m
    input_series:
      - series: cellbridge_battery_up{instance="a", battery="pack", packs="fixed"}
        values: 0x60
      - series: cellbridge_battery_info{instance="a", battery="pack", profile="tower", port="p", packs="fixed"}
        values: 1x60
    alert_rule_test:
      - eval_time: 2m
        alertname: CellbridgeBatteryOffline
        exp_alerts:
          - exp_labels: { instance: a, battery: pack, packs: fixed, severity: critical }
            exp_annotations:
              summary: pack on a is offline. The status page says why.
      - { eval_time: 20m, alertname: CellbridgeCabinetSilent }

  - name: a PCS that stops acknowledging alerts
    interval: 1m
    input_series:
      - series: cellbridge_feed_up{instance="a", port="p", battery="slot-1"}
        values: 1 0 1 0x5
    alert_rule_test:
      - { eval_time: 1m, alertname: CellbridgeFeedDown }
      - eval_time: 4m
        alertname: CellbridgeFeedDown
        exp_alerts:
          - exp_labels: { instance: a, port: p, battery: slot-1, severity: critical }
            exp_annotations:
              summary: The PCS on p of a does not acknowledge slot-1.
