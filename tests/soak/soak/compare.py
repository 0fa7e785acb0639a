"""Compares each published reading with what the simulator sent.

A reading's `time` is the time of its oldest part. The rules depend on how the gateway got the reading:

- As master, the reading must equal the poll that began at that time. No poll may be published twice.
- From a BMS, it must equal one recent write, plus the values of the last whole block until those expire.
- As a listener to another master, the reading may lack a part, or keep a part until `stale_after`. All parts
  must come from the same pack.
"""

import itertools
import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence

from rig.samples import TOTALS

from . import decode
from .decode import DECODERS, OMARA_SETTINGS, OMARA_SYSTEM, TOWER_ID, Fields
from .record import READ_COILS, READ_HOLDING, Transfer, seconds
from .site import Line

# The time from a frame's start to its reading. It allows for a frame that is 0.9 s late, the time on
# the wire, and a busy machine.
MAX_DELAY_SECONDS = 3.0
SET_ASIDE_SECONDS = 30 + MAX_DELAY_SECONDS
UNREADABLE = {"drop", "truncate", "bitflip", "wrongcount"}
LABELS = {"battery", "profile", "time", "seq"}
# The gateway works these out from many readings, so no single poll holds them.
DERIVED = {"findings", *TOTALS}
TOWER_POLL = [(READ_HOLDING, TOWER_ID), (READ_HOLDING, 0), (READ_COILS, 0)]
# A simulated serial ends in a zero-padded number that counts from 1, so a truncated one ends in the padding.
WHOLE_SERIAL = re.compile(r"SIM\d{3}PACK0*[1-9]\d*")
POWER_ROUNDING_W = 0.0501

Poll = Sequence[Transfer]


class Comparer:
    """Checks one battery's readings, each once."""

    def __init__(self, line: Line, channel: int, transfers: Sequence[Transfer]) -> None:
        self.line, self.channel = line, channel
        self.transfers = [transfer for transfer in transfers if self.concerns(transfer)]
        self.times = [transfer.time for transfer in self.transfers]
        self.is_exact = line.role != "listen" or line.device == "bms"
        self.published: set[Transfer] = set()
        self.packs = packs_by_insertion(self.transfers) if line.profile == "tower" else {}

    def concerns(self, transfer: Transfer) -> bool:
        return self.line.profile != "pcs" or transfer.covers((self.channel - 1) * 16)

    def problem(self, reading: Fields) -> str | None:
        """What is wrong with the reading, if anything."""
        fields = {key: value for key, value in reading.items() if key not in LABELS | DERIVED}
        if not has_right_power(fields):
            return "power_w is not voltage_v times current_a"
        fields.pop("power_w", None)
        if "serial" in fields and not WHOLE_SERIAL.fullmatch(fields["serial"]):
            return f"the serial {fields['serial']} is cut"
        if not fields:
            return "it is empty"
        closest = None
        for poll in self.sources(seconds(reading["time"])):
            if differences := self.differences(fields, poll):
                closest = min(closest or differences, differences, key=len)
                continue
            if self.is_exact and not self.line.values_stale_after and poll[-1] in self.published:
                closest = ["its poll was published before"]
                continue
            self.published.add(poll[-1])
            return None
        return "; ".join(closest or ["no whole poll was sent shortly before it"])

    def differences(self, fields: Fields, poll: Poll) -> list[str]:
        sent = DECODERS[self.line.profile](poll, self.channel) | self.packs.get(poll[-1].insertion, {})
        if self.line.profile == "pace" and "serial" not in fields:
            # Its id is a read of its own, and readings go on while that read fails.
            del sent["serial"]
        keys = fields.keys() | sent.keys() if self.is_exact else fields.keys()
        return [
            f"{key} is {fields.get(key)}, sent {sent.get(key)}"
            for key in sorted(keys)
            if comparable(key, fields) != comparable(key, sent)
        ]

    def sources(self, time: float) -> Iterator[Poll]:
        """The sets of transfers that a reading of this time may come from, likeliest first."""
        end = bisect_right(self.times, time)
        first = bisect_left(self.times, time - MAX_DELAY_SECONDS)
        if self.line.device == "bms":
            for index in reversed(range(first, end)):
                if is_readable(self.transfers[index]):
                    yield from self.write_sources(index, time)
        elif self.line.role == "listen":
            last = bisect_right(self.times, time + self.line.stale_after)
            yield from self.listener_sources([*filter(is_readable, self.transfers[first:last])], last)
        else:
            # A request in the reading's own millisecond may have been sent before or after the reading.
            for stop in sorted({end, bisect_left(self.times, time)}, reverse=True):
                if first < stop and (poll := self.poll_from(stop - 1)):
                    yield self.settings_before(stop) + poll
                if first < stop and self.may_lack_cells(stop - 1):
                    yield [*self.settings_before(stop), self.transfers[stop - 1]]

    def may_lack_cells(self, first: int) -> bool:
        """A profile file's read that has failed three times in a row is left out for a while."""
        start = self.transfers[first]
        if self.line.profile != "pace" or start.start != 0 or not is_readable(start):
            return False
        last = self.last_reads(decode.PACE_CELLS, min(first + 2, len(self.transfers)), 3)
        return (
            len(last) == 3 and all(it.fault for it in last) and start.time - last[0].time < SET_ASIDE_SECONDS
        )

    def write_sources(self, index: int, time: float) -> Iterator[Poll]:
        """Yields a whole block alone, or a status word with each block whose values may still be valid."""
        write = self.transfers[index]
        if len(write.values) > 1:
            yield [write]
            return
        earlier = self.transfers[bisect_left(self.times, time - 60) : index]
        blocks = [block for block in earlier if len(block.values) > 1 and is_readable(block)]
        # A late status word may arrive after the block that follows it.
        later = [block for block in self.transfers[index : index + 2] if len(block.values) > 1]
        age = time - blocks[-1].time if blocks else 60
        if age < self.line.values_stale_after + MAX_DELAY_SECONDS:
            yield [blocks[-1], write]
        yield from ([block, write] for block in later if block.time < time)
        # If the values expire before the next write, the gateway publishes the status alone, a
        # millisecond after the last write.
        if age > self.line.values_stale_after - self.line.stale_after or write.fault or blocks[-1].fault:
            yield [write]

    def poll_from(self, first: int) -> list[Transfer]:
        if self.line.profile == "omara":
            following = itertools.takewhile(
                lambda it: it.start < OMARA_SYSTEM, self.transfers[first + 1 : first + 16]
            )
            poll = [self.transfers[first], *filter(self.is_own_measurement, following)]
            is_in_order = (
                poll[0].start == OMARA_SYSTEM and len({read.start for read in poll}) == len(poll) == 4
            )
        elif self.line.profile == "pace":
            poll = self.transfers[first : first + len(decode.PACE_POLL)]
            is_in_order = [read.start for read in poll] == decode.PACE_POLL
        else:
            poll = self.transfers[first : first + (len(TOWER_POLL) if self.line.profile == "tower" else 1)]
            is_in_order = self.line.profile == "pcs" or [(it.function, it.start) for it in poll] == TOWER_POLL
        return (
            poll
            if is_in_order and all(map(is_readable, poll)) and poll[0].insertion == poll[-1].insertion
            else []
        )

    def settings_before(self, end: int) -> list[Transfer]:
        if self.line.profile == "pace":
            # This pack is never swapped, and its id may be read after its values.
            return [read for read in self.transfers if read.start == decode.PACE_ID][:1]
        if self.line.profile != "omara":
            return []
        return self.last_reads(OMARA_SETTINGS, end, 1)

    def last_reads(self, start: int, end: int, count: int) -> list[Transfer]:
        """The latest reads from that address before position `end`, newest first."""
        earlier = (self.transfers[index] for index in reversed(range(end)))
        return list(itertools.islice((read for read in earlier if read.start == start), count))

    def listener_sources(self, recent: Sequence[Transfer], end: int) -> Iterator[Poll]:
        for _, of_one_pack in itertools.groupby(recent, lambda transfer: transfer.insertion):
            by_read = defaultdict(list)
            for transfer in of_one_pack:
                if self.is_own_measurement(transfer):
                    by_read[transfer.function, transfer.start].append(transfer)
            for parts in itertools.product(*by_read.values()) if by_read else ():
                yield [*self.settings_before(end), *parts]

    def is_own_measurement(self, transfer: Transfer) -> bool:
        if self.line.profile != "omara" or transfer.start == OMARA_SYSTEM:
            return True
        channel = (transfer.start & 0xFF) // decode.OMARA_SLOTS + 1
        return transfer.start != OMARA_SETTINGS and channel == self.channel


def is_readable(transfer: Transfer) -> bool:
    return transfer.fault not in UNREADABLE


def packs_by_insertion(transfers: Sequence[Transfer]) -> dict[int, Fields]:
    """Each pack's full serial and revision. A single poll may not show them, if its read was too short."""
    packs: dict[int, Fields] = defaultdict(dict)
    for transfer in transfers:
        pack, read = packs[transfer.insertion], (transfer.function, transfer.start)
        if read == (READ_HOLDING, TOWER_ID):
            pack["serial"] = max(pack.get("serial", ""), decode.tower_serial(transfer.values), key=len)
        elif read == (READ_HOLDING, 0) and decode.is_tower_v2(transfer.values):
            pack["revision"] = "2.0"
    return packs


def comparable(key: str, fields: Fields) -> object:
    if key == "alarms" and key in fields:
        return sorted(sorted(alarm.items()) for alarm in fields[key])
    return fields.get(key)


def has_right_power(fields: Fields) -> bool:
    if "voltage_v" not in fields or "current_a" not in fields:
        return "power_w" not in fields
    power = fields["voltage_v"] * fields["current_a"]
    return "power_w" in fields and bool(abs(fields["power_w"] - power) <= POWER_ROUNDING_W)
