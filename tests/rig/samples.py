"""Registers laid out from the makers' documents, and the readings that they must give."""

from collections.abc import Sequence
from typing import Any

from .device import text_words

Fields = dict[str, Any]

SERIAL = "BT106002004TTNY200224002"
MILLIVOLTS = [3325, 3322, 3331, 3340, 3301, *range(3310, 3323)]
TOWER_ANALOG = [5978, 18, 90, 1630, 97, -1234, -5, -3, 31, *MILLIVOLTS, 0, 0, 2, 0, 0, 0, 0]
TOWER = dict(enumerate(TOWER_ANALOG)) | dict(enumerate(text_words(SERIAL), 1000))
TOWER_NO_ALARMS = [False] * 52
TOWER_ALARMS = [coil in (7, 15) for coil in range(52)]
TOWER_READING: Fields = {
    "profile": "tower",
    "serial": SERIAL,
    "revision": "2.0",
    "status": "no_charge",
    "voltage_v": 59.78,
    "current_a": -12.34,
    "power_w": -737.7,
    "soc_percent": 90,
    "soh_percent": 97,
    "remaining_ah": 16.3,
    "ambient_temperature_c": -5,
    "board_temperature_c": 31,
    "cell_temperature_min_c": -3,
    "cell_temperature_max_c": 2,
    "cell_count": 18,
    "cell_voltages_v": [millivolts / 1000 for millivolts in MILLIVOLTS],
    "cell_voltage_min_v": 3.301,
    "cell_voltage_max_v": 3.34,
    "alarms": [
        {"code": "charge_undertemperature"},
        {"code": "cell_overvoltage", "cell": 4},
    ],
}

# Full, at 1497.6 V, discharging, with no limit on the discharge power.
RACK = [0x1111, 0, 2500, 987, 40000, 50000, 14976, -2103, 995, 979, 3612, 3588, 315, -25, 1234, 0xFFFF]
RACK_READING: Fields = {
    "profile": "pcs",
    "status": "no_charge",
    "charge_current_limit_a": 0,
    "discharge_current_limit_a": 250,
    "soc_percent": 98.7,
    "chargeable_kwh": 4000,
    "dischargeable_kwh": 5000,
    "voltage_v": 1497.6,
    "current_a": -210.3,
    "power_w": -314945.3,
    "cell_soc_max_percent": 99.5,
    "cell_soc_min_percent": 97.9,
    "cell_voltage_max_v": 3.612,
    "cell_voltage_min_v": 3.588,
    "cell_temperature_max_c": 31.5,
    "cell_temperature_min_c": -2.5,
    "charge_power_limit_w": 123400,
}
RACK_WORDS = [value & 0xFFFF for value in RACK]
EMPTY_PCS = dict.fromkeys(range(64), 0)
PCS_WITH_BLOCK_2 = EMPTY_PCS | dict(enumerate(RACK, 16))


def omara(first: int, second: int, is_merged: bool = False) -> dict[int, int]:
    """Slots 2 and 129 have block alarms, and channel 2's current is too low."""
    registers = dict(
        enumerate([16444 if is_merged else 481, 379, 15000, -20001, 0b1000, 2100, 1900, 7], 0x300)
    )
    settings = [1, 9600, 1, first, second, 0, 0, 30000, -30000, 30000, -20000, 3000, 0, 2048, 4095, is_merged]
    registers |= dict(enumerate(map(int, settings), 0x1500)) | {0x10A0: 0}
    for slot in range(130):
        measured = {0x00: slot * 3 - 50, 0x01: 1200 + slot, 0x02: {2: 0b0001, 129: 0b0110}.get(slot, 0)}
        limits = {0x10: slot % 65 + 1, 0x11: 450, 0x12: 0, 0x13: 1450, 0x14: 1080, 0x16: 0, 0x17: 0, 0x18: 1}
        registers |= {page << 8 | slot: value for page, value in (measured | limits).items()}
    return registers


def omara_reading(slots: Sequence[int], **rest: object) -> Fields:
    voltages, temperatures = [(1200 + slot) / 100 for slot in slots], [(slot * 3 - 50) / 10 for slot in slots]
    return {
        "profile": "omara",
        "status": "warning",
        "firmware_version": 7,
        "cell_count": len(slots),
        "cell_voltages_v": voltages,
        "cell_voltage_min_v": voltages[0],
        "cell_voltage_max_v": voltages[-1],
        "cell_temperatures_c": temperatures,
        "cell_temperature_min_c": temperatures[0],
        "cell_temperature_max_c": temperatures[-1],
        **rest,
    }


LONG_STRING_READING = omara_reading(
    range(130),
    voltage_v=1644.4,
    current_a=1.5,
    power_w=2466.6,
    current_sensor_raw=2100,
    alarms=[
        {"code": "current_low"},
        {"code": "cell_overvoltage", "cell": 3},
        {"code": "cell_undervoltage", "cell": 130},
        {"code": "cell_overtemperature", "cell": 130},
    ],
)
SECOND_CHANNEL_READING = omara_reading(
    range(65, 68),
    voltage_v=37.9,
    current_a=-2.0001,
    power_w=-75.8,
    current_sensor_raw=1900,
    alarms=[{"code": "current_low"}],
)
READINGS = {
    "pack": TOWER_READING,
    "long-string": LONG_STRING_READING,
    "short-string": SECOND_CHANNEL_READING,
    "rack": RACK_READING,
}
TOTALS = ("charged_ah", "discharged_ah", "charged_kwh", "discharged_kwh")


def values_of(state: Fields) -> Fields:
    """A state message without what the gateway adds to the device's values."""
    added = {"battery", "time", "seq", "findings", *TOTALS}
    return {key: value for key, value in state.items() if key not in added}
