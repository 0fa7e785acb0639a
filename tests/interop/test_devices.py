"""pymodbus as the device that the gateway polls, and as the BMS that writes to it."""

import itertools
import json

import pytest
from pymodbus.client import ModbusSerialClient
from rig import samples
from rig.device import READ_LIVE, Device
from rig.gateway import Gateway, battery, mqtt, port
from rig.samples import RACK_READING, RACK_WORDS, READINGS, values_of
from rig.workshop import CELLBRIDGE, run


@pytest.mark.parametrize("name", READINGS)
def test_each_profile_gives_just_what_its_registers_hold(site, name):
    assert values_of(site.state(name)) == READINGS[name]


def test_polling_never_writes_and_leaves_an_omara_module_its_pause(site):
    assert [device.writes() for device in site.devices.values()] == [[]] * len(site.devices)
    times = [request.time for request in site.devices["long-string"].requests]
    # A busy machine can delay single requests, so only the mean interval is reliable.
    pauses = [later - earlier for earlier, later in itertools.pairwise(times)]
    assert sum(pauses) / len(pauses) > 0.48


def test_a_v1_1_pack_with_a_13_register_id_is_told_apart(workshop):
    registers = {at: value for at, value in samples.TOWER.items() if not 29 <= at < 1000} | {1012: 0x4142}
    result = run(CELLBRIDGE, "read", Device(workshop, registers, samples.TOWER_ALARMS).path, "--json")
    differences = {"serial": samples.SERIAL + "AB", "revision": "1.1", "cell_temperature_max_c": -3}
    assert values_of(json.loads(result.stdout)) == samples.TOWER_READING | differences


def test_omara_settings_from_the_command_line(workshop):
    module = Device(workshop, samples.omara(4, 3))

    def output(command, *arguments):
        result = run(CELLBRIDGE, command, module.path, "--channel", 2, "--json", *arguments)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    assert output("set", "temperature_low", -10.5, "--cell", 3) == -10.5
    assert output("get", "temperature_low", "--cell", "all") == [0, 0, -10.5]
    assert output("set", "current_high", 2.5) == 2.5
    assert output("get", "voltage", "--live", "--cell", 2) == 12.66
    assert (module.requests[-1].function, module.requests[-1].address) == (READ_LIVE, 0x0142)
    written = [(write.address, write.values) for write in module.writes()]
    assert written == [(0x1243, [0x10000 - 105]), (0x1509, [25000])]


@pytest.mark.parametrize("arguments", [("cell_count", 66), ("address", 7), ("voltage_high", 14, "--cell", 5)])
def test_a_bad_or_unconfirmed_setting_is_never_written(workshop, arguments):
    module = Device(workshop, samples.omara(4, 3))
    result = run(CELLBRIDGE, "set", module.path, *arguments)
    assert result.returncode in (1, 2)
    assert result.stderr
    assert module.writes() == []


@pytest.fixture
def slave(workshop, broker):
    """A BMS wired to a gateway that stands in for the PCS, and that gateway's messages."""
    near, far = workshop.cable()
    watcher = broker.watch()
    racks = [battery(f"rack-{block}", "pcs", channel=block, stale_after="3s") for block in (1, 2)]
    Gateway(workshop, mqtt(broker.url), port(near, *racks, role="slave"))
    watcher.await_text("status", "online")
    with ModbusSerialClient(far, baudrate=9600, timeout=5) as bms:
        yield bms, watcher


def test_a_bms_writes_a_block_and_then_only_its_heartbeat(slave):
    bms, watcher = slave
    assert not bms.write_registers(16, RACK_WORDS).isError()
    assert not bms.write_register(16, 0xAAAA).isError()
    assert bms.read_holding_registers(16, count=16).registers == [0xAAAA, *RACK_WORDS[1:]]

    watcher.await_object("rack-2/state", lambda state: state["status"] == "fault")
    states = [values_of(state) for state in watcher.objects("rack-2/state")]
    assert states == [RACK_READING, RACK_READING | {"status": "fault"}]
    assert watcher.objects("rack-1/state") == []

    watcher.await_object("rack-2/event", lambda event: event["type"] == "offline")
    bms.write_register(16, 0xBBBB)
    revived = watcher.await_object("rack-2/state", lambda state: state["status"] == "normal")
    assert values_of(revived) == {"profile": "pcs", "status": "normal"}


@pytest.mark.parametrize("address", [0, 255])
def test_a_broadcast_is_applied_and_not_answered(slave, address):
    bms, watcher = slave
    bms.write_registers(0, RACK_WORDS, device_id=address, no_response_expected=True)
    assert values_of(watcher.await_object("rack-1/state")) == RACK_READING
    assert bms.socket.in_waiting == 0


def test_the_slave_refuses_what_a_pcs_would(slave):
    bms, _ = slave
    assert bms.write_registers(60, [1] * 5).exception_code == 2
    assert bms.read_coils(0).exception_code == 1
