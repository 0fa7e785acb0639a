"""mbpoll as a SCADA client that knows nothing but the output of `cellbridge map`."""

import csv
import math
import re
from datetime import datetime
from decimal import Decimal

import pytest
from rig.device import Device
from rig.gateway import Gateway, battery, port
from rig.samples import TOTALS, TOWER
from rig.site import OFFLINE_UNIT, UNITS
from rig.workshop import CELLBRIDGE, run

COILS, DISCRETE_INPUTS, INPUT_REGISTERS, HOLDING_REGISTERS = "0", "1", "3", "4"
ABSENT = {"u16": 0xFFFF, "i16": 0x8000, "u32": 0xFFFF_FFFF, "i32": 0x8000_0000}
MAX_VALUES_PER_READ = 60


def rows(table="battery", floats=False):
    printed = run(CELLBRIDGE, "map", "--format", "csv", "--table", table).stdout
    return [row for row in csv.DictReader(printed.splitlines()) if (row["type"] == "f32") == floats]


def mbpoll(site, unit, kind, address, count):
    options = ["-a", unit, "-t", kind, "-r", address, "-c", count, "-p", site.gateway.modbus_port]
    return run("mbpoll", "-0", "-1", "-B", "-o", 10, *options, "127.0.0.1")


def read(site, unit, kind, address, count):
    width, values = 2 if kind.endswith(":int") else 1, []
    for first in range(0, count, MAX_VALUES_PER_READ):
        result = mbpoll(site, unit, kind, address + first * width, min(MAX_VALUES_PER_READ, count - first))
        assert result.returncode == 0, result.stderr
        values += map(int, re.findall(r"^\[\d+\]:\s+(-?\d+)", result.stdout, re.MULTILINE))
    assert len(values) == count
    return values


def read_row(site, unit, table, row):
    """Text, a number or a list of numbers; None stands for absent."""
    bits = 32 if row["type"].endswith("32") else 16
    raws = read(site, unit, table + ":int" * (bits == 32), int(row["address"]), int(row["count"]))
    if row["type"] == "string":
        return b"".join(word.to_bytes(2) for word in raws).rstrip(b"\0").decode() or None

    def number(raw):
        raw %= 1 << bits
        signed = raw - (1 << bits) if row["type"].startswith("i") and raw >> bits - 1 else raw
        return None if raw == ABSENT[row["type"]] else float(signed * Decimal(row["scale"]))

    return [number(raw) for raw in raws] if len(raws) > 1 else number(raws[0])


def legend(row):
    """The numbers that a row's description gives to names."""
    return {name: int(number) for number, name in re.findall(r"(\d+) (\w+)", row["description"])}


def expected_row(row, state):
    name, alarms = row["name"], state.get("alarms")
    value = state.get("profile" if name == "profile_name" else name)
    if name == "warnings" and alarms is not None:
        return 0
    if name == "status":
        return legend(row)[value]
    if name == "alarms" and alarms is not None:
        addresses = {bit["name"]: int(bit["address"]) for bit in rows("alarms") if bit["count"] == "1"}
        return sum({1 << addresses[alarm["code"]] for alarm in alarms})
    if name == "cell_alarms" and alarms is not None:
        value = [
            sum(1 << legend(row)[alarm["code"]] for alarm in alarms if alarm.get("cell") == cell)
            for cell in range(1, state["cell_count"] + 1)
        ]
    if row["type"] != "string" and row["count"] != "1":
        return [*(value or []), *[None] * int(row["count"])][: int(row["count"])]
    return value


@pytest.mark.parametrize("table", [HOLDING_REGISTERS, INPUT_REGISTERS], ids=["03", "04"])
@pytest.mark.parametrize("name", UNITS)
def test_every_row_of_the_map_agrees_with_mqtt(site, name, table):
    before, the_map = site.state(name), rows()
    assert before.keys() - {"battery"} <= {row["name"] for row in the_map}
    served = {row["name"]: read_row(site, UNITS[name], table, row) for row in the_map}

    seq, time, age = served.pop("seq"), served.pop("time"), served.pop("age_s")
    totals, findings = {key: served.pop(key) for key in TOTALS}, served.pop("findings")
    assert served == {row["name"]: expected_row(row, before) for row in the_map if row["name"] in served}
    assert seq >= before["seq"]
    site.watcher.await_object(f"{name}/state", lambda state: state["seq"] == seq)
    site.watcher.await_object(f"{name}/state", lambda state: unix_time(state) == time)
    assert 0 <= age < 60
    (last_seq,) = read(site, UNITS[name], f"{table}:int", 2, 1)
    later = site.watcher.await_object(f"{name}/state", lambda state: state["seq"] == last_seq)
    assert all(before[key] - 0.001 <= total <= later[key] + 0.001 for key, total in totals.items())
    bits = legend(next(row for row in the_map if row["name"] == "findings"))
    assert findings in [
        sum({1 << bits[each["code"]] for each in state["findings"]}) for state in (before, later)
    ]


def mbpoll_numbers(gateway, unit, kind, address, count, *flags):
    options = ["-a", unit, "-t", f"4:{kind}", "-r", address, "-c", count, "-p", gateway.modbus_port]
    printed = run("mbpoll", "-0", "-1", "-o", 10, *flags, *options, "127.0.0.1").stdout
    return [float(text) for text in re.findall(r"^\[\d+\]:\s+(\S+)", printed, re.MULTILINE)]


@pytest.mark.parametrize("name", UNITS)
def test_each_number_is_also_a_float(site, name):
    floats = {row["name"].removesuffix("_f32"): row for row in rows(floats=True)}
    numbers = [row for row in rows() if row["type"] != "string"]
    assert [int(row["address"]) + 10000 for row in numbers] == [int(it["address"]) for it in floats.values()]
    for row in numbers:
        if row["name"] not in ("seq", "time", "age_s", "findings", *TOTALS):
            count, address = min(int(row["count"]), MAX_VALUES_PER_READ), floats[row["name"]]["address"]
            served = mbpoll_numbers(site.gateway, UNITS[name], "float", address, count, "-B")
            expected = read_row(site, UNITS[name], HOLDING_REGISTERS, row)
            expected = expected[:count] if count > 1 else [expected]
            expected = [math.nan if value is None else value for value in expected]
            assert served == pytest.approx(expected, rel=1e-5, nan_ok=True), row["name"]


def test_a_client_that_reads_the_low_word_first_at_unit_255(workshop):
    pack = port(Device(workshop, TOWER).path, battery("pack", "tower", unit_id=255))
    gateway = Gateway(workshop, pack, environment={"CELLBRIDGE_MODBUS_TCP__WORD_ORDER": "low_first"})
    gateway.await_online("pack")
    volts, scada = gateway.api("batteries/pack")["voltage_v"], gateway.scada()
    # Without -B, mbpoll reads the low word first.
    assert mbpoll_numbers(gateway, 255, "int", 10, 1) == [round(volts * 100)]
    assert mbpoll_numbers(gateway, 255, "float", 10010, 1) == [volts]
    assert scada.read_holding_registers(40000, count=2, device_id=255).registers == [0x5375, 0x6E53]
    batteries, _, _, uptime_high = scada.read_holding_registers(0, count=4, device_id=0).registers
    assert (batteries, uptime_high) == (1, 0)


def unix_time(state):
    return int(datetime.fromisoformat(state["time"]).timestamp())


def test_all_but_the_cell_arrays_and_the_full_profile_name_fits_one_read(site):
    def end(row):
        return int(row["address"]) + int(row["count"]) * (2 if row["type"].endswith("32") else 1)

    count = max(
        end(row)
        for row in rows()
        if not row["name"].endswith(("voltages_v", "temperatures_c", "cell_alarms", "profile_name"))
    )
    assert mbpoll(site, UNITS["pack"], HOLDING_REGISTERS, 0, count).returncode == 0


@pytest.mark.parametrize("table", [COILS, DISCRETE_INPUTS], ids=["01", "02"])
@pytest.mark.parametrize("name", ["pack", "long-string", "short-string"])
def test_the_alarm_bits_agree_with_mqtt(site, name, table):
    raised = set()
    for row in rows("alarms"):
        bits = read(site, UNITS[name], table, int(row["address"]), int(row["count"]))
        raised |= {(row["name"], cell if len(bits) > 1 else None) for cell, bit in enumerate(bits, 1) if bit}
    alarms = site.state(name)["alarms"]
    assert raised == {(alarm["code"], cell) for alarm in alarms for cell in (None, alarm.get("cell"))}


def test_unknown_alarms_do_not_read_as_none(site):
    assert "server failure" in mbpoll(site, UNITS["rack"], COILS, 0, 1).stderr


@pytest.mark.parametrize(
    ("unit", "complaint"),
    [(OFFLINE_UNIT, "Target device failed to respond"), (9, "Gateway path unavailable")],
)
def test_an_offline_or_unknown_unit_gets_its_exception(site, unit, complaint):
    assert complaint in mbpoll(site, unit, HOLDING_REGISTERS, 0, 1).stderr


@pytest.mark.parametrize("unit", [255, 0])
def test_the_gateways_own_unit_says_which_units_are_online(site, unit):
    served = {row["name"]: read_row(site, unit, HOLDING_REGISTERS, row) for row in rows("gateway")}
    assert (served["batteries"], served["batteries_online"], served["mqtt_connected"]) == (5, 4, 1)
    online = {unit: value for unit, value in enumerate(served["online"]) if value is not None}
    assert online == dict.fromkeys(UNITS.values(), 1) | {OFFLINE_UNIT: 0}
    ages = {unit: age for unit, age in enumerate(served["age_s"]) if age is not None}
    assert ages.keys() == set(UNITS.values())
    assert max(ages.values()) <= served["uptime_s"] + 1
