rule_files: [alerts.yml]

# A check with no exp_alerts expects silence.
tests:
  - name: a trip seen in one scrape fires at once, stays five minutes, and names its cause
    interval: 1m
    input_series:
      - series: cellbridge_battery_status{instance="a", battery="slot-1", status="no_discharge"}
        values: 0 1 0x10
      - series: cellbridge_battery_alarm{instance="a", battery="slot-1", code="discharge_overcurrent"}
        values: 0 1 0x10
      - series: cellbridge_battery_alarm{instance="a", battery="slot-1", code="short_circuit"}
        values: 0x12
    alert_rule_test:
      - { eval_time: 0m, alertname: CellbridgeProtectionTripped }
      - eval_time: 1m
        alertname: CellbridgeProtectionTripped
        exp_alerts:
          - exp_labels: { instance: a, battery: slot-1, code: discharge_overcurrent, severity: warning }
            exp_annotations:
              summary: slot-1 on a tripped on discharge_overcurrent.
      - eval_time: 5m
        alertname: CellbridgeProtectionTripped
        exp_alerts:
          - exp_labels: { instance: a, battery: slot-1, code: discharge_overcurrent, severity: warning }
            exp_annotations:
              summary: slot-1 on a tripped on discharge_overcurrent.
      - { eval_time: 8m, alertname: CellbridgeProtectionTripped }

  - name: cell imbalance is a protection too
    interval: 1m
    input_series:
      - series: cellbridge_battery_status{instance="a", battery="slot-1", status="standby"}
        values: 1x2
      - series: cellbridge_battery_alarm{instance="a", battery="slot-1", code="cell_imbalance"}
        values: 1x2
    alert_rule_test:
      - eval_time: 1m
        alertname: CellbridgeProtectionTripped
        exp_alerts:
          - exp_labels: { instance: a, battery: slot-1, code: cell_imbalance, severity: warning }
            exp_annotations:
              summary: slot-1 on a tripped on cell_imbalance.

  - name: neither a full rack nor a monitor's alarm is a trip
    interval: 1m
    input_series:
      - series: cellbridge_battery_status{instance="a", battery="rack", status="no_charge"}
        values: 1x10
      - series: cellbridge_battery_status{instance="a", battery="string", status="warning"}
        values: 1x10
      - series: cellbridge_battery_alarm{instance="a", battery="string", code="cell_undervoltage"}
        values: 1x10
    alert_rule_test:
      - { eval_time: 5m, alertname: CellbridgeProtectionTripped }
      - { eval_time: 4m, alertname: CellbridgeBatteryWarning }
      - eval_time: 5m
        alertname: CellbridgeBatteryWarning
        exp_alerts:
          - exp_labels: { instance: a, battery: string, status: warning, severity: warning }
            exp_annotations:
              summary: string on a reports a warning.

  - name: a fault is critical at once
    interval: 1m
    input_series:
      - series: cellbridge_battery_status{instance="a", battery="rack", status="fault"}
        values: 0 1
    alert_rule_test:
      - { eval_time: 0m, alertname: CellbridgeBatteryFault }
      - eval_time: 1m
        alertname: CellbridgeBatteryFault
        exp_alerts:
          - exp_labels: { instance: a, battery: rack, status: fault, severity: critical }
            exp_annotations:
              summary: rack on a reported a fault.

  - name: 0.2 V of spread is much for a lithium cell and little for a 12 V block
    interval: 1m
    input_series:
      - series: cellbridge_battery_cell_voltage_min_volts{instance="a", battery="slot-1"}
        values: 3.0x20
      - series: cellbridge_battery_cell_voltage_max_volts{instance="a", battery="slot-1"}
        values: 3.2x20
      - series: cellbridge_battery_cell_voltage_min_volts{instance="a", battery="string"}
        values: 13.4x20
      - series: cellbridge_battery_cell_voltage_max_volts{instance="a", battery="string"}
        values: 13.6x20
    alert_rule_test:
      - { eval_time: 14m, alertname: CellbridgeCellSpread }
      - eval_time: 15m
        alertname: CellbridgeCellSpread
        exp_alerts:
          - exp_labels: { instance: a, battery: slot-1, severity: warning }
            exp_annotations:
              summary: The lowest cell of slot-1 on a is 6.25% under its highest.

  - name: heat is a warning first and critical later
    interval: 1m
    input_series:
      - series: cellbridge_battery_cell_temperature_max_celsius{instance="a", battery="slot-1"}
        values: 50x9 55x9 61x5
    alert_rule_test:
      - { eval_time: 14m, alertname: CellbridgeCellHot }
      - eval_time: 15m
        alertname: CellbridgeCellHot
        exp_alerts:
          - exp_labels: { instance: a, battery: slot-1, severity: warning }
            exp_annotations:
              summary: A cell of slot-1 on a is at 55 °C.
      - { eval_time: 19m, alertname: CellbridgeCellOverheating }
      - eval_time: 21m
        alertname: CellbridgeCellOverheating
        exp_alerts:
          - exp_labels: { instance: a, battery: slot-1, severity: critical }
            exp_annotations:
              summary: A cell of slot-1 on a is at 61 °C.

  - name: frost matters only to lithium that is charging
    interval: 1m
    input_series:
      - series: cellbridge_battery_cell_temperature_min_celsius{instance="a", battery="slot-1"}
        values: -4x20
      - series: cellbridge_battery_current_amperes{instance="a", battery="slot-1"}
        values: -8x9 8x10
      - series: cellbridge_battery_cell_temperature_min_celsius{instance="a", battery="string"}
        values: -4x20
      - series: cellbridge_battery_current_amperes{instance="a", battery="string"}
        values: 8x20
      - series: cellbridge_battery_info{instance="a", battery="string", profile="omara", port="p"}
        values: 1x60
    alert_rule_test:
      - { eval_time: 9m, alertname: CellbridgeChargingBelowFreezing }
      - eval_time: 15m
        alertname: CellbridgeChargingBelowFreezing
        exp_alerts:
          - exp_labels: { instance: a, battery: slot-1, severity: warning }
            exp_annotations:
              summary: slot-1 on a is charging at -4 °C.

  - name: a weak cell is named, and other findings go by their code
    interval: 1m
    input_series:
      - series: cellbridge_cell_finding{instance="a", battery="string", code="weak_cell", cell="7"}
        values: _x5 1x10
      - series: cellbridge_battery_finding{instance="a", battery="string", code="weak_cell"}
        values: 0x4 1x10
      - series: cellbridge_battery_finding{instance="a", battery="string", code="hot_cell"}
        values: 0x4 1x10
    alert_rule_test:
      - { eval_time: 3m, alertname: CellbridgeWeakCell }
      - { eval_time: 3m, alertname: CellbridgeFinding }
      - eval_time: 6m
        alertname: CellbridgeWeakCell
        exp_alerts:
          - exp_labels: { instance: a, battery: string, code: weak_cell, cell: "7", severity: warning }
            exp_annotations:
              summary: Cell 7 of string on a is weak.
      - eval_time: 6m
        alertname: CellbridgeFinding
        exp_alerts:
          - exp_labels: { instance: a, battery: string, code: hot_cell, severity: warning }
            exp_annotations:
              summary: The gateway has found hot_cell in string on a.
