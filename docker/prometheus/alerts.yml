# Alert rules for cellbridge. They need Prometheus 2.42 or later, and a job whose name starts with "cellbridge".
# docs/monitoring.md lists them; `promtool test rules *_test.yml` tests them.
groups:
  - name: cellbridge-availability
    rules:
      - alert: CellbridgeGatewayDown
        expr: up{job=~"cellbridge.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped, so none of its batteries is watched."

      - alert: CellbridgePortDown
        expr: cellbridge_port_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot open {{ $labels.port }}. Check the adapter."

      # A closed port has its own alert. A silent Tower pack is most often an empty slot, which the next two
      # rules cover; give the target the label packs="fixed" where packs are never taken out.
      - alert: CellbridgeBatteryOffline
        expr: |
          cellbridge_battery_up == 0
          unless on (instance, battery) cellbridge_battery_info{profile="tower", packs!="fixed"}
          unless on (instance, battery) (cellbridge_battery_info and on (instance, port) cellbridge_port_up == 0)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.battery }} on {{ $labels.instance }} is offline. The status page says why."

      - alert: CellbridgeCabinetSilent
        expr: |
          max without (battery) (
            cellbridge_battery_up and on (instance, battery) cellbridge_battery_info{profile="tower", packs!="fixed"}
          ) == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "No slot of {{ $labels.instance }} answers. The cabinet is empty, or its wiring has no power."

      # Over a range rather than `for: 1d`, which one failed scrape would start afresh.
      - alert: CellbridgeSlotIdle
        expr: |
          max_over_time(cellbridge_battery_up[1d]) == 0
          and last_over_time(cellbridge_battery_up[1h] offset 1d)
          and on (instance, battery) cellbridge_battery_info{profile="tower", packs!="fixed"}
        labels: { severity: info }
        annotations:
          summary: "No pack has answered in {{ $labels.battery }} on {{ $labels.instance }} for a day."

      - alert: CellbridgeFeedDown
        expr: cellbridge_feed_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The PCS on {{ $labels.port }} of {{ $labels.instance }} does not acknowledge {{ $labels.battery }}."

  - name: cellbridge-batteries
    rules:
      - alert: CellbridgeBatteryFault
        expr: cellbridge_battery_status{status="fault"} == 1
        keep_firing_for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.battery }} on {{ $labels.instance }} reported a fault."

      # An alarm that stops the battery. A BMS that only says "no charge" when it is full raises none.
      # Trips can be brief, so this fires at once and stays long enough to be delivered.
      - alert: CellbridgeProtectionTripped
        expr: |
          cellbridge_battery_alarm == 1
          and on (instance, battery) cellbridge_battery_status{status=~"no_charge|no_discharge|standby|fault"} == 1
        keep_firing_for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.battery }} on {{ $labels.instance }} tripped on {{ $labels.code }}."

      - alert: CellbridgeBatteryWarning
        expr: cellbridge_battery_status{status="warning"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.battery }} on {{ $labels.instance }} reports a warning."

      # Relative, so that one rule suits both chemistries: 3% is 0.1 V of a lithium cell, 0.4 V of a 12 V block.
      - alert: CellbridgeCellSpread
        expr: 1 - cellbridge_battery_cell_voltage_min_volts / cellbridge_battery_cell_voltage_max_volts > 0.03
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: >-
            The lowest cell of {{ $labels.battery }} on {{ $labels.instance }} is
            {{ $value | humanizePercentage }} under its highest.

      - alert: CellbridgeWeakCell
        expr: cellbridge_cell_finding{code="weak_cell"} == 1
        keep_firing_for: 30m
        labels: { severity: warning }
        annotations:
          summary: Cell {{ $labels.cell }} of {{ $labels.battery }} on {{ $labels.instance }} is weak.

      - alert: CellbridgeFinding
        expr: cellbridge_battery_finding{code!="weak_cell"} == 1
        keep_firing_for: 5m
        labels: { severity: warning }
        annotations:
          summary: The gateway has found {{ $labels.code }} in {{ $labels.battery }} on {{ $labels.instance }}.

      - alert: CellbridgeCellHot
        expr: cellbridge_battery_cell_temperature_max_celsius > 50
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A cell of {{ $labels.battery }} on {{ $labels.instance }} is at {{ $value }} °C."

      - alert: CellbridgeCellOverheating
        expr: cellbridge_battery_cell_temperature_max_celsius > 60
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "A cell of {{ $labels.battery }} on {{ $labels.instance }} is at {{ $value }} °C."

      # Charging below freezing plates lithium. OMARA strings are lead-acid, which it does not harm.
      - alert: CellbridgeChargingBelowFreezing
        expr: |
          cellbridge_battery_cell_temperature_min_celsius < 0
          and cellbridge_battery_current_amperes > 0.5
          unless on (instance, battery) cellbridge_battery_info{profile="omara"}
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.battery }} on {{ $labels.instance }} is charging at {{ $value }} °C."

  - name: cellbridge-links
    rules:
      # Damaged frames only: exceptions and foreign frames arrive whole, and timeouts are the next rule's.
      - alert: CellbridgeLineErrors
        expr: |
          sum without (kind) (rate(cellbridge_port_errors_total{kind=~"crc|truncated|mismatch|late|noise"}[5m]))
          / rate(cellbridge_port_requests_total[5m]) > 0.02
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.port }} on {{ $labels.instance }} carries damaged frames. Check its wiring and baud rate."

      # An empty slot times out all day, so timeouts count only where every battery stayed online.
      - alert: CellbridgeLineTimeouts
        expr: |
          sum without (kind) (rate(cellbridge_port_errors_total{kind="timeout"}[5m]))
          / rate(cellbridge_port_requests_total[5m]) > 0.05
          and on (instance, port) cellbridge_battery_info
          unless on (instance, port) (
            cellbridge_battery_info and on (instance, battery) min_over_time(cellbridge_battery_up[5m]) == 0
          )
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of requests on {{ $labels.port }} of {{ $labels.instance }} get no answer.

      - alert: CellbridgeBrokerUnreachable
        expr: cellbridge_mqtt_connected == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has lost its MQTT broker. Readings wait in the outbox."

      - alert: CellbridgeBrokerRefusing
        expr: cellbridge_mqtt_refusing == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The broker refuses messages of {{ $labels.instance }} ({{ $labels.reason }}). They wait in the outbox."

      - alert: CellbridgeBrokerMayBeDropping
        expr: cellbridge_mqtt_refusal_suspected == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: >-
            The broker may be dropping readings of {{ $labels.instance }}. Check its ACL.
            Silence this if the gateway's user may only write.

      - alert: CellbridgeBrokerFlapping
        expr: increase(cellbridge_mqtt_disconnects_total[10m]) > 5
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $labels.instance }} keeps losing its broker ({{ $labels.reason }}).
            Check that no other gateway has the same name.

      - alert: CellbridgeStateHeld
        expr: avg_over_time(cellbridge_mqtt_state_held[10m]) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The uplink of {{ $labels.instance }} is too slow for its live readings. Raise publish_interval."

      - alert: CellbridgeOutboxFilling
        expr: cellbridge_outbox_size_bytes / cellbridge_outbox_capacity_bytes > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The outbox of {{ $labels.instance }} is {{ $value | humanizePercentage }} full."

      - alert: CellbridgeOutboxDropping
        expr: increase(cellbridge_outbox_dropped_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is losing {{ $labels.kind }}s. Its outbox is probably full."

      - alert: CellbridgeOutboxNotDurable
        expr: cellbridge_outbox_durable == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write its outbox, so a restart would lose the backlog. Check the disk."

      - alert: CellbridgeSparkplugNotBorn
        expr: cellbridge_sparkplug_born == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} sends no Sparkplug data. Check its broker and its primary host."

      - alert: CellbridgeArchiveNotDurable
        expr: cellbridge_archive_durable == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write its archive, so history is being lost. Check the disk."

      - alert: CellbridgeReloadFailed
        expr: cellbridge_config_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} could not reload its config, and may not start with it. See its status page."
