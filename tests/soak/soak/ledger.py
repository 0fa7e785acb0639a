"""The messages that arrived for one battery, with their gaps, duplicates and conflicts."""

import itertools
from dataclasses import dataclass, field

from .decode import Fields
from .record import seconds


@dataclass(frozen=True)
class Count:
    """How many messages the gateway says it has made for one battery."""

    readings: int
    events: int


@dataclass
class Series:
    """Messages that are numbered by `seq`, starting at 1."""

    by_seq: dict[int, Fields] = field(default_factory=dict)
    duplicates: int = 0
    conflicts: list[int] = field(default_factory=list)

    def add(self, message: Fields) -> None:
        first = self.by_seq.setdefault(message["seq"], message)
        if first is not message:
            self.duplicates += 1
            if first != message:
                self.conflicts.append(message["seq"])

    def missing(self, count: int) -> list[int]:
        return [seq for seq in range(1, count + 1) if seq not in self.by_seq]

    def in_order(self) -> list[Fields]:
        return [self.by_seq[seq] for seq in sorted(self.by_seq)]


@dataclass
class Ledger:
    readings: Series = field(default_factory=Series)
    events: Series = field(default_factory=Series)
    from_history: int = 0
    max_state_age_seconds: float = 0.0

    def add(self, leaf: str, message: Fields, arrived: float) -> None:
        (self.events if leaf == "event" else self.readings).add(message)
        if leaf == "history":
            self.from_history += 1
        elif leaf == "state":
            self.max_state_age_seconds = max(self.max_state_age_seconds, arrived - seconds(message["time"]))

    def swaps(self, reading_count: int) -> list[tuple[str, str]]:
        """The old and new serial of each pack swap in the first `reading_count` readings."""
        counted = (reading for reading in self.readings.in_order() if reading["seq"] <= reading_count)
        serials = (reading["serial"] for reading in counted if "serial" in reading)
        return [(old, new) for old, new in itertools.pairwise(serials) if old != new]

    def unannounced_swaps(self, reading_count: int) -> list[tuple[str, str]]:
        swapped = (event for event in self.events.in_order() if event["type"] == "swapped")
        announced = {(event["previous_serial"], event["serial"]) for event in swapped}
        return [swap for swap in self.swaps(reading_count) if swap not in announced]
