"""pymodbus as a SCADA client: device identification, and the devices' own maps."""

import pytest
from rig import samples
from rig.device import Device, text_words
from rig.gateway import Gateway, battery, port
from rig.site import UNITS
from rig.workshop import CELLBRIDGE, run

NATIVE = 101
BASIC, REGULAR, SPECIFIC = 1, 2, 4
RESERVED_REGISTER = 31


def test_device_identification(site):
    scada, version = site.gateway.scada(), run(CELLBRIDGE, "--version").stdout.split()[1].encode()

    def identify(code, unit, first=0):
        return scada.read_device_information(read_code=code, object_id=first, device_id=unit)

    assert identify(BASIC, 255).information == {0: b"cellbridge", 1: b"cellbridge", 2: version}
    regular = identify(REGULAR, UNITS["pack"]).information
    assert (regular[2], regular[5], regular[6]) == (version, b"tower", b"pack")
    assert identify(SPECIFIC, UNITS["rack"], 6).information == {6: b"rack"}
    assert identify(SPECIFIC, 255, 0x80).exception_code == 2


def pack_behind_gateway(workshop, allow_writes=False):
    """The pack is polled once only, so each later request on its line was forwarded."""
    pack = Device(workshop, samples.TOWER, samples.TOWER_ALARMS, address=2)
    served = battery("pack", "tower", address=2, unit_id=1, native_unit_id=NATIVE, poll_interval="1h")
    gateway = Gateway(workshop, port(pack.path, served), allow_modbus_writes=allow_writes)
    gateway.await_online("pack")
    pack.requests.clear()
    return pack, gateway


def test_reads_that_the_poll_covers_come_from_memory(workshop):
    pack, gateway = pack_behind_gateway(workshop)
    scada = gateway.scada()
    assert scada.read_holding_registers(2, count=28, device_id=NATIVE).registers == pack.read(2, 28)
    serial = scada.read_holding_registers(1000, count=12, device_id=NATIVE).registers
    assert serial == list(text_words(samples.SERIAL))
    assert scada.read_coils(3, count=40, device_id=NATIVE).bits == samples.TOWER_ALARMS[3:43]
    assert pack.requests == []


def test_other_reads_are_forwarded_with_the_devices_answer(workshop):
    pack, gateway = pack_behind_gateway(workshop)
    scada = gateway.scada()
    pack.registers[RESERVED_REGISTER] = 4711
    assert scada.read_holding_registers(RESERVED_REGISTER, device_id=NATIVE).registers == [4711]
    assert scada.read_holding_registers(500, device_id=NATIVE).exception_code == 2
    pack.is_mute = True
    assert scada.read_holding_registers(RESERVED_REGISTER, device_id=NATIVE).exception_code == 0x0B


def write_in_every_way(scada, unit):
    """The Tower documents' four examples."""
    return [
        scada.write_coil(1, True, device_id=unit),
        scada.write_register(4, 0xFED4, device_id=unit),
        scada.write_coils(1, [True, False, True], device_id=unit),
        scada.write_registers(2, [0x0190, 0xFE0C, 0x02BC], device_id=unit),
    ]


def test_writes_are_forwarded_once_and_logged(workshop):
    pack, gateway = pack_behind_gateway(workshop, allow_writes=True)
    scada = gateway.scada()
    assert [answer.function_code for answer in write_in_every_way(scada, NATIVE)] == [0x05, 0x06, 0x0F, 0x10]
    assert [(write.function, write.address, write.values[:3]) for write in pack.writes()] == [
        (0x05, 1, [True]),
        (0x06, 4, [0xFED4]),
        (0x0F, 1, [True, False, True]),
        (0x10, 2, [0x0190, 0xFE0C, 0x02BC]),
    ]
    assert scada.read_holding_registers(2, count=3, device_id=NATIVE).registers == [0x0190, 0xFE0C, 0x02BC]
    logged = [line for line in gateway.process.log.splitlines() if "write" in line and "127.0.0.1" in line]
    assert ["acknowledged" in line for line in logged] == [True] * 4


@pytest.mark.parametrize(("allow_writes", "units"), [(False, [NATIVE]), (True, [0, 1, 255])])
def test_writes_that_are_not_allowed_never_reach_the_line(workshop, allow_writes, units):
    pack, gateway = pack_behind_gateway(workshop, allow_writes)
    scada = gateway.scada()
    for unit in units:
        assert [answer.exception_code for answer in write_in_every_way(scada, unit)] == [1] * 4
    assert pack.requests == []


def test_a_module_with_the_omara_crc_seed_is_reached_by_an_ordinary_client(workshop):
    line = workshop.simulate("omara", "--omara-crc", "--blocks", "2,0")
    served = battery("string", "omara", native_unit_id=NATIVE)
    gateway = Gateway(workshop, port(line, served), allow_modbus_writes=True)
    gateway.await_online("string")
    scada = gateway.scada()
    assert not scada.write_register(0x1301, 1440, device_id=NATIVE).isError()
    assert scada.read_input_registers(0x1300, count=2, device_id=NATIVE).registers == [1450, 1440]
