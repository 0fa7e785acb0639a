"""pymodbus and libmodbus as Modbus TCP servers that the gateway reads and writes."""

import json
import sys
from pathlib import Path

import pytest
from rig import samples
from rig.device import Device
from rig.gateway import Gateway, battery, feed, port
from rig.workshop import CELLBRIDGE, free_port, run, wait_for


def libmodbus(workshop, registers):
    number = free_port()
    server = workshop.start(
        sys.executable, Path(__file__).with_name("libmodbus_server.py"), number, *registers
    )
    server.await_port(number)
    return f"modbus-tcp://127.0.0.1:{number}"


def pymodbus(workshop, registers):
    return Device(workshop, samples.EMPTY_PCS | dict(enumerate(registers)), is_modbus_tcp=True).path


@pytest.mark.parametrize("server", [libmodbus, pymodbus])
def test_scan_finds_the_framing_and_its_config_gives_the_values(workshop, server):
    path = server(workshop, samples.RACK_WORDS)
    scan = run(CELLBRIDGE, "scan", path.removeprefix("modbus-"), "--listen-for", "0s")
    assert f'path = "{path}"' in scan.stdout and "A and B" not in scan.stderr
    gateway = Gateway(workshop, scan.stdout[scan.stdout.index("[[port]]") :])
    gateway.await_online("pcs-1")
    assert gateway.api("batteries/pcs-1").items() >= samples.RACK_READING.items()


@pytest.mark.parametrize("server", [libmodbus, pymodbus])
def test_a_pack_feeds_a_pcs(workshop, server):
    pack = Device(workshop, samples.TOWER | {7: 10, 29: 12}, samples.TOWER_NO_ALARMS, is_modbus_tcp=True)
    pcs = port(server(workshop, []), battery("pcs", "pcs"), feed("pack", max_charge_a=20, max_discharge_a=40))
    gateway = Gateway(workshop, port(pack.path, battery("pack", "tower")), pcs)
    wait_for(
        "the limit to be read back", lambda: gateway.api("batteries/pcs").get("charge_current_limit_a") == 20
    )
    assert gateway.api("batteries/pack")["serial"] == samples.SERIAL


def test_get_and_set(workshop):
    module = Device(workshop, samples.omara(4, 3), is_modbus_tcp=True)
    assert run(CELLBRIDGE, "set", module.path, "voltage_high", "14.4", "--cell", "3").returncode == 0
    assert module.registers[0x1302] == 1440
    assert json.loads(run(CELLBRIDGE, "get", module.path, "voltage_high", "--json").stdout) == [
        14.5,
        14.5,
        14.4,
        14.5,
    ]
