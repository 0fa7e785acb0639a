"""What the registers mean, from the makers' documents. Nothing here is shared with the gateway."""

from collections.abc import Iterable, Sequence
from typing import Any

from .record import READ_COILS, Transfer

Fields = dict[str, Any]

BROKEN_SENSOR = 0x7FFF
TOWER_ID = 1000
TOWER_PACK_ALARMS = [
    "cell_imbalance",
    "charge_overcurrent",
    "discharge_overcurrent",
    "short_circuit",
    "charge_overtemperature",
    "discharge_overtemperature",
    "charge_undertemperature",
    "discharge_undertemperature",
    "charge_mos_fault",
    "discharge_mos_fault",
    "internal_communication",
]
TOWER_COILS: list[Fields] = [
    *({"code": code} for code in TOWER_PACK_ALARMS),
    *({"code": "cell_overvoltage", "cell": cell} for cell in range(1, 21)),
    *({"code": "cell_undervoltage", "cell": cell} for cell in range(1, 21)),
]
OMARA_SYSTEM, OMARA_SETTINGS, OMARA_SLOTS = 0x0300, 0x1500, 65
OMARA_BLOCK_ALARMS = [
    "cell_overvoltage",
    "cell_undervoltage",
    "cell_overtemperature",
    "cell_undertemperature",
]
PACE_CELLS, PACE_ID = 15, 160
PACE_POLL = [0, PACE_CELLS]
PCS_STATUS = {
    0x1111: "no_charge",
    0x2222: "no_discharge",
    0x5555: "standby",
    0xAAAA: "fault",
    0xBBBB: "normal",
    0xCCCC: "warning",
}


def signed(word: int) -> int:
    return word - 0x10000 if word & 0x8000 else word


def registers_of(transfers: Iterable[Transfer]) -> dict[int, int]:
    holding = (transfer for transfer in transfers if transfer.function != READ_COILS)
    return {at: word for transfer in holding for at, word in enumerate(transfer.values, transfer.start)}


def extremes(name: str, unit: str, values: Sequence[float | None]) -> Fields:
    known = [value for value in values if value is not None]
    return {f"{name}_min_{unit}": min(known), f"{name}_max_{unit}": max(known)}


def tower_serial(id_words: Sequence[int]) -> str:
    return b"".join(word.to_bytes(2) for word in id_words).rstrip(b"\0").decode()


def is_tower_v2(analog: Sequence[int]) -> bool:
    return len(analog) > 29 and signed(analog[29]) >= signed(analog[7])


def tower_status(codes: set[str]) -> str:
    if codes & {"short_circuit", "charge_mos_fault", "discharge_mos_fault", "internal_communication"}:
        return "fault"
    if codes & {"cell_imbalance", "discharge_overtemperature", "discharge_undertemperature"}:
        return "standby"
    no_charge = any(code.startswith("charge_") or code == "cell_overvoltage" for code in codes)
    no_discharge = any(code.startswith("discharge_") or code == "cell_undervoltage" for code in codes)
    if no_charge:
        return "standby" if no_discharge else "no_charge"
    return "no_discharge" if no_discharge else "normal"


def tower_part(transfer: Transfer) -> Fields:
    words = transfer.values
    if transfer.function == READ_COILS:
        alarms = [alarm for alarm, coil in zip(TOWER_COILS, words[1:], strict=True) if coil]
        return {"alarms": alarms, "status": tower_status({alarm["code"] for alarm in alarms})}
    if transfer.start == TOWER_ID:
        return {"serial": tower_serial(words)}
    cells = [word / 1000 for word in words[9 : 9 + words[1]]]
    return {
        "revision": "2.0" if is_tower_v2(words) else "1.1",
        "voltage_v": words[0] / 100,
        "cell_count": words[1],
        "soc_percent": words[2],
        "remaining_ah": words[3] / 100,
        "soh_percent": words[4],
        "current_a": signed(words[5]) / 100,
        "ambient_temperature_c": signed(words[6]),
        "cell_temperature_min_c": signed(words[7]),
        "cell_temperature_max_c": signed(words[29 if is_tower_v2(words) else 7]),
        **({} if words[8] == BROKEN_SENSOR else {"board_temperature_c": signed(words[8])}),
        "cell_voltages_v": cells,
        **extremes("cell_voltage", "v", cells),
    }


def tower(transfers: Sequence[Transfer], _channel: int) -> Fields:
    return {key: value for transfer in transfers for key, value in tower_part(transfer).items()}


def omara(transfers: Sequence[Transfer], channel: int) -> Fields:
    """Decodes an unmerged channel. Fields that the transfers do not cover are left out."""
    registers, index = registers_of(transfers), channel - 1
    count = registers.get(0x1503 + index, 0)

    def array(base: int) -> list[int]:
        first = base + index * OMARA_SLOTS
        return [registers[at] for at in range(first, first + count)] if first in registers else []

    fields: Fields = {"cell_count": count}
    if temperatures := [None if word == BROKEN_SENSOR else signed(word) / 10 for word in array(0x0000)]:
        fields |= {"cell_temperatures_c": temperatures, **extremes("cell_temperature", "c", temperatures)}
    if voltages := [word / 100 for word in array(0x0100)]:
        fields |= {"cell_voltages_v": voltages, **extremes("cell_voltage", "v", voltages)}
    if OMARA_SYSTEM not in registers:
        return fields
    fields |= {
        "voltage_v": registers[0x0300 + index] / 10,
        "current_a": signed(registers[0x0302 + index]) / 10_000,
        "current_sensor_raw": registers[0x0305 + index],
        "firmware_version": registers[0x0307],
    }
    if block_bits := array(0x0200):
        current_bits = registers[0x0304] >> 2 * index
        alarms: list[Fields] = [
            {"code": code}
            for bit, code in enumerate(["current_high", "current_low"])
            if current_bits >> bit & 1
        ]
        for cell, bits in enumerate(block_bits, 1):
            raised = [code for bit, code in enumerate(OMARA_BLOCK_ALARMS) if bits >> bit & 1]
            alarms += [{"code": code, "cell": cell} for code in raised]
        fields |= {"alarms": alarms, "status": "warning" if alarms else "normal"}
    return fields


def pcs(transfers: Sequence[Transfer], channel: int) -> Fields:
    registers = registers_of(transfers)
    first = (channel - 1) * 16
    if first + 1 not in registers:
        return {"status": PCS_STATUS[registers[first]]}
    words = [registers[first + offset] for offset in range(16)]
    fields = {
        "status": PCS_STATUS.get(words[0]),
        "charge_current_limit_a": None if words[1] == 0xFFFF else words[1] / 10,
        "discharge_current_limit_a": None if words[2] == 0xFFFF else words[2] / 10,
        "soc_percent": words[3] / 10,
        "chargeable_kwh": words[4] / 10,
        "dischargeable_kwh": words[5] / 10,
        "voltage_v": words[6] / 10,
        "current_a": signed(words[7]) / 10,
        "cell_soc_max_percent": words[8] / 10,
        "cell_soc_min_percent": words[9] / 10,
        "cell_voltage_max_v": words[10] / 1000,
        "cell_voltage_min_v": words[11] / 1000,
        "cell_temperature_max_c": signed(words[12]) / 10,
        "cell_temperature_min_c": signed(words[13]) / 10,
        "charge_power_limit_w": None if words[14] == 0xFFFF else words[14] * 100,
        "discharge_power_limit_w": None if words[15] == 0xFFFF else words[15] * 100,
    }
    return {key: value for key, value in fields.items() if value is not None}


def pace(transfers: Sequence[Transfer], _channel: int) -> Fields:
    registers = registers_of(transfers)
    # The simulator raises no other alarm than bit 0 of the warnings and of the protections.
    levels = [level for at, level in [(9, "warning"), (10, "protection")] if registers[at] & 1]
    fields: Fields = {
        "alarms": [{"code": "cell_overvoltage", "level": level} for level in levels],
        "status": "no_charge" if "protection" in levels else "warning" if levels else "normal",
        "serial": tower_serial([registers[at] for at in range(170, 180)]).strip(),
        "current_a": signed(registers[0]) / 100,
        "voltage_v": registers[1] / 100,
        "soc_percent": registers[2],
        "soh_percent": registers[3],
        "remaining_ah": registers[4] / 100,
        "full_capacity_ah": registers[5] / 100,
        "design_capacity_ah": registers[6] / 100,
        "cycle_count": registers[7],
    }
    if PACE_CELLS not in registers:
        return fields
    cells = [registers[at] / 1000 for at in range(15, 31)]
    return fields | {
        "cell_count": len(cells),
        "cell_voltages_v": cells,
        **extremes("cell_voltage", "v", cells),
        **extremes("cell_temperature", "c", [signed(registers[at]) / 10 for at in range(31, 35)]),
        "board_temperature_c": signed(registers[35]) / 10,
        "ambient_temperature_c": signed(registers[36]) / 10,
    }


DECODERS = {"pace": pace, "tower": tower, "omara": omara, "pcs": pcs}
