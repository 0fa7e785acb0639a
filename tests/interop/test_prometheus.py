"""Checks /metrics with promtool, and against the values on MQTT."""

import pytest
from rig.site import UNITS
from rig.workshop import run

# The model's key, its metric after `cellbridge_battery_`, and the factor to base units.
GAUGES = [
    ("voltage_v", "voltage_volts", 1),
    ("current_a", "current_amperes", 1),
    ("power_w", "power_watts", 1),
    ("soc_percent", "soc_ratio", 0.01),
    ("soh_percent", "soh_ratio", 0.01),
    ("remaining_ah", "remaining_coulombs", 3600),
    ("chargeable_kwh", "chargeable_joules", 3.6e6),
    ("dischargeable_kwh", "dischargeable_joules", 3.6e6),
    ("cell_count", "cells", 1),
    ("cell_voltage_min_v", "cell_voltage_min_volts", 1),
    ("cell_voltage_max_v", "cell_voltage_max_volts", 1),
    ("cell_temperature_min_c", "cell_temperature_min_celsius", 1),
    ("cell_temperature_max_c", "cell_temperature_max_celsius", 1),
    ("cell_soc_min_percent", "cell_soc_min_ratio", 0.01),
    ("cell_soc_max_percent", "cell_soc_max_ratio", 0.01),
    ("ambient_temperature_c", "ambient_temperature_celsius", 1),
    ("board_temperature_c", "board_temperature_celsius", 1),
    ("charge_current_limit_a", "charge_current_limit_amperes", 1),
    ("discharge_current_limit_a", "discharge_current_limit_amperes", 1),
    ("charge_power_limit_w", "charge_power_limit_watts", 1),
    ("discharge_power_limit_w", "discharge_power_limit_watts", 1),
    ("current_sensor_raw", "current_sensor_raw", 1),
    ("firmware_version", "firmware_version", 1),
]
TOTALS = [
    ("charged_ah", "charged_coulombs_total", 3600),
    ("discharged_ah", "discharged_coulombs_total", 3600),
    ("charged_kwh", "charged_joules_total", 3.6e6),
    ("discharged_kwh", "discharged_joules_total", 3.6e6),
]
ARRAYS = {"cell_voltages_v": "cell_voltage_volts", "cell_temperatures_c": "cell_temperature_celsius"}
BOOKKEEPING = {"battery_info", "battery_readings_total", "battery_swaps_total", "battery_reading_age_seconds"}
FLAGS = {"battery_status", "battery_alarm", "battery_finding"}


def series_of(site, battery):
    """A battery's series by short name and label values, without bookkeeping series and flags that are 0."""
    found = {}
    for (metric, labels), value in site.gateway.metrics().items():
        name, own = metric.removeprefix("cellbridge_"), ("battery", battery)
        if own in labels and name not in BOOKKEEPING and (value or name not in FLAGS):
            found[name, *(text for _, text in sorted(labels - {own}))] = value
    return found


def findings_of(state):
    findings = state["findings"]
    return {it["code"] for it in findings}, {(str(it["cell"]), it["code"]) for it in findings if "cell" in it}


def test_promtool_finds_nothing_wrong(site):
    metrics = site.gateway.get("/metrics")
    assert "cellbridge_cell_voltage_volts" in metrics
    result = run("promtool", "check", "metrics", stdin=metrics)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


@pytest.mark.parametrize("name", UNITS)
def test_the_series_are_just_the_values_on_mqtt(site, name):
    state = site.state(name)
    expected = {("battery_up",): 1, ("battery_status", state["status"]): 1}
    expected |= {(f"battery_{gauge}",): state[key] * factor for key, gauge, factor in GAUGES if key in state}
    for key, metric in ARRAYS.items():
        expected |= {(metric, str(cell)): value for cell, value in enumerate(state.get(key, []), 1)}
    for alarm in state.get("alarms", []):
        expected["battery_alarm", alarm["code"]] = 1
        if "cell" in alarm:
            expected["cell_alarm", str(alarm["cell"]), alarm["code"]] = 1
    series = series_of(site, name)
    # Totals and findings change from one reading to the next.
    seq = site.gateway.metric("cellbridge_battery_readings_total", battery=name)
    later = site.watcher.await_object(f"{name}/state", lambda state: state["seq"] == seq)
    for key, counter, factor in TOTALS:
        assert state[key] - 1e-9 <= series.pop((f"battery_{counter}",)) / factor <= later[key] + 1e-9
    codes = {key[1] for key in list(series) if key[0] == "battery_finding" and series.pop(key)}
    cells = {key[1:] for key in list(series) if key[0] == "cell_finding" and series.pop(key)}
    assert (codes, cells) in [findings_of(state), findings_of(later)]
    assert series == pytest.approx(expected, rel=1e-12)


def test_an_offline_battery_has_no_measurements(site):
    assert series_of(site, "unused") == {("battery_up",): 0}


def test_the_serial_is_only_on_the_info_metric(site):
    serial = site.state("pack")["serial"]
    lines = [line for line in site.gateway.get("/metrics").splitlines() if serial in line]
    assert [line.partition("{")[0] for line in lines] == ["cellbridge_battery_info"]
