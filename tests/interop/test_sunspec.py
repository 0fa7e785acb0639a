"""pysunspec2 as an energy management system with no tag list."""

import pytest
from rig.site import NAMEPLATE, UNITS
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

# A point of model 802, the model's key, and its sign: SunSpec counts discharge as positive.
BASE_POINTS = [
    ("V", "voltage_v", 1),
    ("A", "current_a", -1),
    ("SoC", "soc_percent", 1),
    ("SoH", "soh_percent", 1),
    ("CellVMax", "cell_voltage_max_v", 1),
    ("CellVMin", "cell_voltage_min_v", 1),
    ("AChaMax", "charge_current_limit_a", 1),
    ("ADisChaMax", "discharge_current_limit_a", 1),
]
MODULE_POINTS = {
    "V": "voltage_v",
    "SoC": "soc_percent",
    "SoH": "soh_percent",
    "CellVMax": "cell_voltage_max_v",
    "CellVMin": "cell_voltage_min_v",
    "CellTmpMax": "cell_temperature_max_c",
    "CellTmpMin": "cell_temperature_min_c",
    "SN": "serial",
}
WITH_CELLS = ["pack", "long-string", "short-string"]


@pytest.fixture(scope="module")
def models(site):
    """Each battery's models by number."""
    scanned = {}
    for name, unit in UNITS.items():
        device = SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", site.gateway.modbus_port, timeout=30)
        device.scan()
        device.close()
        scanned[name] = {model.model_id: model for model in device.model_list}
    return scanned


def symbols(point):
    return {symbol["value"]: symbol["name"] for symbol in point.pdef["symbols"]}


@pytest.mark.parametrize("name", UNITS)
def test_the_scan_finds_the_models_without_errors(models, name):
    numbers = [1, 802, 805] if name in WITH_CELLS else [1, 802]
    assert {number: model.error_info for number, model in models[name].items()} == dict.fromkeys(numbers, "")
    assert models[name][1].DA.value == UNITS[name]


@pytest.mark.parametrize("name", UNITS)
def test_the_base_model_has_the_values_on_mqtt(site, models, name):
    base, state = models[name][802], site.state(name)
    served = {point: base.points[point].cvalue for point, _, _ in BASE_POINTS}
    expected = {point: state[key] * sign if key in state else None for point, key, sign in BASE_POINTS}
    assert served == pytest.approx(expected)
    assert base.W.cvalue == pytest.approx(-state["power_w"], abs=10**base.W_SF.value / 2)
    assert symbols(base.ChaSt)[base.ChaSt.value] == ("CHARGING" if state["current_a"] > 0 else "DISCHARGING")


@pytest.mark.parametrize("name", WITH_CELLS)
def test_the_module_model_has_every_cell(site, models, name):
    module, state = models[name][805], site.state(name)
    served = {point: module.points[point].cvalue for point in MODULE_POINTS}
    assert served == pytest.approx({point: state.get(key) for point, key in MODULE_POINTS.items()})
    (cells,) = module.groups.values()
    voltages = state["cell_voltages_v"]
    assert module.NCell.value == len(voltages)
    assert [cell.CellV.cvalue for cell in cells] == pytest.approx(voltages)
    temperatures = state.get("cell_temperatures_c", [None] * len(voltages))
    assert [cell.CellTmp.cvalue for cell in cells] == pytest.approx(temperatures)
    assert module.CellVMaxCell.value == voltages.index(max(voltages)) + 1


@pytest.mark.parametrize(
    ("name", "events"),
    [
        ("pack", {"UNDER_TEMP_ALARM", "OVER_VOLT_ALARM"}),
        ("long-string", {"OVER_VOLT_ALARM", "UNDER_VOLT_ALARM", "OVER_TEMP_ALARM", "OTHER_ALARM"}),
        ("short-string", {"OTHER_ALARM"}),
    ],
)
def test_alarms_are_the_events_that_sunspec_names_so(models, name, events):
    point = models[name][802].Evt1
    assert {symbol for bit, symbol in symbols(point).items() if point.value >> bit & 1} == events


def test_the_nameplate_comes_from_the_config(models):
    common, base = models["rack"][1], models["rack"][802]
    assert (common.Mn.value, common.Md.value) == (NAMEPLATE["manufacturer"], NAMEPLATE["model"])
    assert symbols(base.Typ)[base.Typ.value] == "LITHIUM_ION"
    assert base.AHRtg.cvalue == NAMEPLATE["capacity_ah"]
    assert base.WHRtg.cvalue == NAMEPLATE["energy_kwh"] * 1000
    assert base.WChaRteMax.cvalue == NAMEPLATE["max_charge_w"]
    assert base.WDisChaRteMax.cvalue == NAMEPLATE["max_discharge_w"]


def test_what_is_unknown_reads_as_not_implemented(site, models):
    assert models["pack"][1].SN.value == site.state("pack")["serial"]
    unknown = ["AHRtg", "WHRtg", "WChaRteMax", "DoD", "NCyc", "VMax", "ReqW"]
    assert [models["pack"][802].points[point].value for point in unknown] == [None] * len(unknown)
    assert models["rack"][802].Evt1.value is None
