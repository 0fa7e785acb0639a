"""The built-in profile files against pymodbus, with registers laid out from the makers' documents."""

from itertools import pairwise

from rig.device import Device, text_words
from rig.gateway import Gateway, battery, port
from rig.workshop import wait_for

PACE = dict(enumerate([-1250, 4950, 80, 99, 8000, 10000, 10000, 42, 0, 0, 0, 0x0E00, 0, 0, 0]))
PACE |= dict(enumerate([*[3300] * 15, 0, 215, 220, -15, 210, 300, 180], 15))
PACE |= dict(enumerate(text_words("BMS-7".ljust(20) + "PACK-9".ljust(20)), 160))
EG4 = dict(enumerate([5280, 500, *[3300] * 16, 25, 22, 23, 50, 100, 99, 50, 0x8001, 0, 0, 0]))
EG4 |= dict(enumerate([0, 7, 0x1575, 0x2A00, 0x1516, 0x17FE, 0, 16, 1000, 0], 29))


def await_state(gateway, **wanted):
    wait_for(str(wanted), lambda: wanted.items() <= gateway.api("batteries/pack").items())


def test_a_pace_pack_of_15_cells_tells_a_warning_from_a_protection(workshop):
    device = Device(workshop, PACE)
    gateway = Gateway(workshop, port(device.path, battery("pack", "pace", unit_id=1, poll_interval="0s")))
    await_state(gateway, serial="PACK-9", status="normal", current_a=-12.5, cell_count=15, cycle_count=42)
    await_state(gateway, cell_temperature_min_c=-1.5, cell_temperature_max_c=22, full_capacity_ah=100)
    scada = gateway.scada()

    def bits(address):
        high, low = scada.read_holding_registers(address, count=2, device_id=1).registers
        return high << 16 | low

    alarms, warnings, sunspec_events = 8, 72, 40096
    device.registers[9] = 1 << 2
    await_state(gateway, status="warning", alarms=[{"code": "pack_overvoltage", "level": "warning"}])
    assert [bits(alarms), bits(warnings), bits(sunspec_events)] == [1 << 17, 1 << 17, 1 << 10]
    device.registers.update({9: 0, 10: 1 << 2})
    await_state(gateway, status="no_charge")
    assert [bits(alarms), bits(warnings), bits(sunspec_events)] == [1 << 17, 0, 1 << 9]

    # The document asks for more than 100 ms between frames.
    assert min(later.time - first.time for first, later in pairwise(device.requests)) > 0.1


def test_an_eg4_pack_without_its_identity_is_read(workshop):
    device = Device(workshop, EG4)
    gateway = Gateway(workshop, port(device.path, battery("pack", "eg4")))
    await_state(gateway, status="normal", voltage_v=52.8, full_capacity_ah=100, cell_temperature_min_c=-2)
    device.registers[27] = 1 << 13
    await_state(gateway, status="fault", alarms=[{"code": "short_circuit", "level": "protection"}])
