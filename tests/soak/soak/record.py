"""Reads the simulator's record: each frame before any fault, and the fault that was applied to it."""

import struct
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime

READ_COILS, READ_HOLDING, WRITE_ONE, WRITE_MANY = 0x01, 0x03, 0x06, 0x10
# A slot stays empty for 7 s between two packs. A pack that is present is polled more often than that.
EMPTY_SLOT_SECONDS = 6.9


@dataclass(frozen=True)
class Transfer:
    """Registers or coils that were put on the line, by a device's answer or a BMS's write."""

    time: float
    function: int
    start: int
    values: tuple[int, ...]
    fault: str
    insertion: int
    """Identifies the pack in the slot: the number of earlier silences that were long enough for a swap."""

    def covers(self, register: int) -> bool:
        return self.start <= register < self.start + len(self.values)


@dataclass
class Record:
    transfers: list[Transfer] = field(default_factory=list)
    faults: Counter[str] = field(default_factory=Counter)


def seconds(timestamp: str) -> float:
    return datetime.fromisoformat(timestamp).timestamp()


def words(data: bytes) -> tuple[int, ...]:
    return struct.unpack(f">{len(data) // 2}H", data)


def carried_values(direction: str, frame: bytes, request: bytes) -> tuple[int, ...]:
    if (direction, frame[1]) == (">", WRITE_MANY):
        return words(frame[7:-2])
    if (direction, frame[1]) == (">", WRITE_ONE):
        return words(frame[4:6])
    if (direction, frame[1]) == ("<", READ_HOLDING):
        return words(frame[3:-2])
    if (direction, frame[1]) == ("<", READ_COILS):
        return tuple(frame[3 + coil // 8] >> coil % 8 & 1 for coil in range(words(request[4:6])[0]))
    return ()


def parse(text: str) -> Record:
    """Parses the record of a line with one device on it."""
    record, request, insertion, last_time = Record(), b"", 0, None
    for line in text.splitlines():
        entry, _, fault = line.partition("  # ")
        timestamp, direction, digits = entry.split(" ", 2)
        frame, time = bytes.fromhex(digits), seconds(timestamp)
        if direction == ">":
            request = frame
        if fault:
            record.faults[fault] += 1
        if values := carried_values(direction, frame, request):
            if last_time is not None and time - last_time >= EMPTY_SLOT_SECONDS:
                insertion += 1
            last_time = time
            record.transfers.append(
                Transfer(time, frame[1], words(request[2:4])[0], values, fault, insertion)
            )
    return record
