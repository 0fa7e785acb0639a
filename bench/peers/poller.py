"""The script that a site would write in place of the gateway: Tower packs to MQTT, on pymodbus and paho.

Usage: poller.py BROKER_PORT INTERVAL_SECONDS spread|together SERIAL_PORT...
"""

import asyncio
import itertools
import json
import os
import socket
import sys
from datetime import UTC, datetime

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from pymodbus.client import AsyncModbusSerialClient

# Coils 1 to 11, each with the status that it causes.
PACK_ALARMS = [
    ("cell_imbalance", "standby"),
    ("charge_overcurrent", "no_charge"),
    ("discharge_overcurrent", "no_discharge"),
    ("short_circuit", "fault"),
    ("charge_overtemperature", "no_charge"),
    ("discharge_overtemperature", "standby"),
    ("charge_undertemperature", "no_charge"),
    ("discharge_undertemperature", "standby"),
    ("charge_mos_fault", "fault"),
    ("discharge_mos_fault", "fault"),
    ("internal_communication", "fault"),
]
CELL_ALARMS = [("cell_overvoltage", "no_charge"), ("cell_undervoltage", "no_discharge")]
COILS: list[tuple[object, str]] = [
    *(({"code": code}, status) for code, status in PACK_ALARMS),
    *(({"code": code, "cell": cell}, status) for code, status in CELL_ALARMS for cell in range(1, 21)),
]


def signed(register: int) -> int:
    return register - 0x10000 if register & 0x8000 else register


def overall_status(causes: set[str]) -> str:
    if "fault" in causes:
        return "fault"
    if "standby" in causes or {"no_charge", "no_discharge"} <= causes:
        return "standby"
    return next((status for status in ("no_charge", "no_discharge") if status in causes), "normal")


async def read_pack(line: AsyncModbusSerialClient) -> dict[str, object]:
    serial = (await line.read_holding_registers(1000, count=12)).registers
    analog = (await line.read_holding_registers(0, count=30)).registers
    coils = (await line.read_coils(0, count=52)).bits
    raised = list(itertools.compress(COILS, coils[1:]))
    cells = [millivolts / 1000 for millivolts in analog[9 : 9 + analog[1]]]
    return {
        "serial": b"".join(register.to_bytes(2) for register in serial).decode(),
        "revision": "2.0",
        "time": datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        "status": overall_status({status for _, status in raised}),
        "voltage_v": analog[0] / 100,
        "current_a": signed(analog[5]) / 100,
        "power_w": (analog[0] * signed(analog[5]) + 500) // 1000 / 10,
        "soc_percent": analog[2],
        "soh_percent": analog[4],
        "remaining_ah": analog[3] / 100,
        "cell_count": analog[1],
        "cell_voltages_v": cells,
        "cell_voltage_min_v": min(cells),
        "cell_voltage_max_v": max(cells),
        "cell_temperature_min_c": signed(analog[7]),
        "cell_temperature_max_c": signed(analog[29]),
        "ambient_temperature_c": signed(analog[6]),
        "board_temperature_c": signed(analog[8]),
        "alarms": [alarm for alarm, _ in raised],
    }


async def poll(broker: Client, path: str, due: float, interval: float) -> None:
    name = os.path.basename(path)
    line = AsyncModbusSerialClient(path, baudrate=9600, timeout=1, retries=0)
    await line.connect()
    loop = asyncio.get_running_loop()
    for seq in itertools.count(1):
        await asyncio.sleep(due - loop.time())
        due += interval
        state = {"battery": name, "profile": "tower", "seq": seq, **await read_pack(line)}
        broker.publish(f"cellbridge/bench/{name}/state", json.dumps(state, separators=(",", ":")), qos=1)


def connect(port: int) -> Client:
    broker = Client(CallbackAPIVersion.VERSION2)
    broker.connect("127.0.0.1", port, keepalive=0)
    connection = broker.socket()
    assert isinstance(connection, socket.socket)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # On the event loop, paho takes less CPU and delivers sooner than on a thread of its own.
    asyncio.get_running_loop().add_reader(connection, broker.loop_read)
    return broker


async def main(broker_port: int, interval: float, is_spread: bool, paths: list[str]) -> None:
    broker = connect(broker_port)
    start = asyncio.get_running_loop().time() + 0.25  # This leaves time to open the ports.
    # Spread polls do not queue behind each other. Polls that start together share their wake-ups.
    first_polls = (start + is_spread * interval * index / len(paths) for index in itertools.count())
    await asyncio.gather(*(poll(broker, path, next(first_polls), interval) for path in paths))


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), float(sys.argv[2]), sys.argv[3] == "spread", sys.argv[4:]))
