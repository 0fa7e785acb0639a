rule_files: [alerts.yml]

# A check with no exp_alerts expects silence.
tests:
  - name: kinds of damage add up, and whole frames are not damage
    interval: 1m
    input_series:
      - series: cellbridge_port_requests_total{instance="a", port="bad"}
        values: 0+100x60
      - series: cellbridge_port_errors_total{instance="a", port="bad", kind="crc"}
        values: 0+2x60
      - series: cellbridge_port_errors_total{instance="a", port="bad", kind="noise"}
        values: 0+1x60
      - series: cellbridge_port_requests_total{instance="a", port="good"}
        values: 0+100x60
      - series: cellbridge_port_errors_total{instance="a", port="good", kind="crc"}
        values: 0+1x60
      - series: cellbridge_port_errors_total{instance="a", port="good", kind="exception"}
        values: 0+30x60
      - series: cellbridge_port_errors_total{instance="a", port="good", kind="foreign"}
        values: 0+30x60
    alert_rule_test:
      - { eval_time: 9m, alertname: CellbridgeLineErrors }
      - eval_time: 15m
        alertname: CellbridgeLineErrors
        exp_alerts:
          - exp_labels: { instance: a, port: bad, severity: warning }
            exp_annotations:
              summary: bad on a carries damaged frames. Check its wiring and baud rate.

  - name: a listener at the wrong baud rate hears noise and no requests
    interval: 1m
    input_series:
      - series: cellbridge_port_requests_total{instance="a", port="p"}
        values: 0x60
      - series: cellbridge_port_errors_total{instance="a", port="p", kind="noise"}
        values: 0+50x60
    alert_rule_test:
      - eval_time: 15m
        alertname: CellbridgeLineErrors
        exp_alerts:
          - exp_labels: { instance: a, port: p, severity: warning }
            exp_annotations:
              summary: p on a carries damaged frames. Check its wiring and baud rate.

  - name: an empty slot's timeouts are no line fault, before or after a pack arrives
    interval: 1m
    input_series:
      - series: cellbridge_port_requests_total{instance="a", port="p"}
        values: 0+100x60
      - series: cellbridge_port_errors_total{instance="a", port="p", kind="timeout"}
        values: 0+100x30 3000x30
      - series: cellbridge_battery_up{instance="a", battery="slot-1"}
        values: 0x30 1x30
      - series: cellbridge_battery_info{instance="a", battery="slot-1", profile="tower", port="p"}
        values: 1x60
    alert_rule_test:
      - { eval_time: 30m, alertname: CellbridgeLineErrors }
      - { eval_time: 30m, alertname: CellbridgeLineTimeouts }
      - { eval_time: 33m, alertname: CellbridgeLineTimeouts }

  - name: timeouts from a battery that stays online are a line fault
    interval: 1m
    input_series:
      - series: cellbridge_port_requests_total{instance="a", port="p"}
        values: 0+100x60
      - series: cellbridge_port_errors_total{instance="a", port="p", kind="timeout"}
        values: 0+10x60
      - series: cellbridge_battery_up{instance="a", battery="slot-1"}
        values: 1x60
      - series: cellbridge_battery_info{instance="a", battery="slot-1", profile="tower", port="p"}
        values: 1x60
      - series: cellbridge_battery_up{instance="a", battery="slot-2"}
        values: 0x60
      - series: cellbridge_battery_info{instance="a", battery="slot-2", profile="tower", port="other"}
        values: 1x60
    alert_rule_test:
      - { eval_time: 9m, alertname: CellbridgeLineTimeouts }
      - eval_time: 15m
        alertname: CellbridgeLineTimeouts
        exp_alerts:
          - exp_labels: { instance: a, port: p, severity: warning }
            exp_annotations:
              summary: 10% of requests on p of a get no answer.

  - name: a long broker outage warns, then fills the outbox, then loses readings
    interval: 1m
    input_series:
      - series: cellbridge_mqtt_connected{instance="a"}
        values: 0x120
      - series: cellbridge_outbox_size_bytes{instance="a"}
        values: 0+10x100 1000x20
      - series: cellbridge_outbox_capacity_bytes{instance="a"}
        values: 1000x120
      - series: cellbridge_outbox_dropped_total{instance="a", kind="reading"}
        values: 0x100 5+5x19
      - series: cellbridge_outbox_dropped_total{instance="a", kind="event"}
        values: 0x120
    alert_rule_test:
      - { eval_time: 9m, alertname: CellbridgeBrokerUnreachable }
      - eval_time: 10m
        alertname: CellbridgeBrokerUnreachable
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: a has lost its MQTT broker. Readings wait in the outbox.
      - { eval_time: 55m, alertname: CellbridgeOutboxFilling }
      - eval_time: 60m
        alertname: CellbridgeOutboxFilling
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: The outbox of a is 60% full.
      - { eval_time: 100m, alertname: CellbridgeOutboxDropping }
      - eval_time: 101m
        alertname: CellbridgeOutboxDropping
        exp_alerts:
          - exp_labels: { instance: a, kind: reading, severity: critical }
            exp_annotations:
              summary: a is losing readings. Its outbox is probably full.

  - name: a broker that is connected can still be in trouble
    interval: 1m
    input_series:
      - series: cellbridge_mqtt_refusing{instance="a", reason="not_authorized"}
        values: 0 1x20
      - series: cellbridge_mqtt_refusing{instance="a", reason="quota"}
        values: 0 1 0x20
      - series: cellbridge_mqtt_refusal_suspected{instance="a"}
        values: 1x20
      - series: cellbridge_mqtt_disconnects_total{instance="a", reason="taken_over"}
        values: 0x5 6+6x15
      - series: cellbridge_mqtt_disconnects_total{instance="a", reason="timeout"}
        values: 0x5 1x15
      - series: cellbridge_mqtt_state_held{instance="a"}
        values: 1x20
      - series: cellbridge_mqtt_state_held{instance="b"}
        values: 0x12 1 0x7
    alert_rule_test:
      - eval_time: 3m
        alertname: CellbridgeBrokerRefusing
        exp_alerts:
          - exp_labels: { instance: a, reason: not_authorized, severity: warning }
            exp_annotations:
              summary: The broker refuses messages of a (not_authorized). They wait in the outbox.
      - eval_time: 10m
        alertname: CellbridgeBrokerMayBeDropping
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: >-
                The broker may be dropping readings of a. Check its ACL.
                Silence this if the gateway's user may only write.
      - eval_time: 8m
        alertname: CellbridgeBrokerFlapping
        exp_alerts:
          - exp_labels: { instance: a, reason: taken_over, severity: warning }
            exp_annotations:
              summary: a keeps losing its broker (taken_over). Check that no other gateway has the same name.
      - eval_time: 20m
        alertname: CellbridgeStateHeld
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: The uplink of a is too slow for its live readings. Raise publish_interval.

  - name: an outbox held in memory warns
    interval: 1m
    input_series:
      - series: cellbridge_outbox_durable{instance="a"}
        values: 1 0x10
    alert_rule_test:
      - { eval_time: 5m, alertname: CellbridgeOutboxNotDurable }
      - eval_time: 6m
        alertname: CellbridgeOutboxNotDurable
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: a cannot write its outbox, so a restart would lose the backlog. Check the disk.

  - name: a Sparkplug node that is not born warns
    interval: 1m
    input_series:
      - series: cellbridge_sparkplug_born{instance="a"}
        values: 1 0x10
    alert_rule_test:
      - { eval_time: 5m, alertname: CellbridgeSparkplugNotBorn }
      - eval_time: 6m
        alertname: CellbridgeSparkplugNotBorn
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: a sends no Sparkplug data. Check its broker and its primary host.

  - name: an archive held in memory warns
    interval: 1m
    input_series:
      - series: cellbridge_archive_durable{instance="a"}
        values: 1 0x10
    alert_rule_test:
      - { eval_time: 5m, alertname: CellbridgeArchiveNotDurable }
      - eval_time: 6m
        alertname: CellbridgeArchiveNotDurable
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: a cannot write its archive, so history is being lost. Check the disk.

  - name: a config that is not mended after a failed reload warns
    interval: 1m
    input_series:
      - series: cellbridge_config_last_reload_successful{instance="a"}
        values: 1 0x10
    alert_rule_test:
      - { eval_time: 5m, alertname: CellbridgeReloadFailed }
      - eval_time: 6m
        alertname: CellbridgeReloadFailed
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: a could not reload its config, and may not start with it. See its status page.
