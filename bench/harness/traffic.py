"""Reads the logs of the simulator and the subscriber, and matches polls with messages."""

import json
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from .errors import BenchError

NS_PER_MS = 10**6
NS_PER_S = 10**9
READ_COILS = 1
# After this time, every pack has been identified and polled.
WARM_UP_S = 2.5
# The time to wait after a measuring window, so that its last readings arrive.
DRAIN_S = 1


class Request(NamedTuple):
    """A line of the log of tools/devices.c."""

    device: int
    function: int
    address: int
    quantity: int
    answered_ok: int
    stamp: int
    requested_ns: int
    finished_ns: int
    silence_before_ns: int


class Message(NamedTuple):
    arrived_ns: int
    reading: dict[str, Any]

    @property
    def poll(self) -> tuple[int, int]:
        """The device and the stamp of the poll that this reading came from."""
        return int(self.reading["battery"].removeprefix("slot-")), round(self.reading["remaining_ah"] * 100)


@dataclass(frozen=True)
class Window:
    start_ns: int
    end_ns: int

    @classmethod
    def since(cls, start_ns: int) -> Self:
        return cls(start_ns, time.monotonic_ns())

    def __contains__(self, time_ns: int) -> bool:
        return self.start_ns <= time_ns < self.end_ns


def sleep_until(time_ns: float) -> None:
    time.sleep(max(0, time_ns - time.monotonic_ns()) / NS_PER_S)


def parse_requests(log: list[str]) -> list[Request]:
    return [Request(*map(int, line.split())) for line in log]


def parse_messages(log: list[str]) -> list[Message]:
    fields = (line.split(" ", 2) for line in log)
    return [Message(int(arrived_ns), json.loads(payload)) for arrived_ns, _topic, payload in fields]


def by_device(requests: list[Request]) -> list[list[Request]]:
    groups = defaultdict(list)
    for request in requests:
        groups[request.device].append(request)
    return list(groups.values())


def poll_ends(requests: list[Request]) -> list[Request]:
    """A Tower poll ends with the answer to its coil read. The first pass only identifies the pack."""
    return [each for each in requests if each.function == READ_COILS and each.answered_ok and each.stamp > 1]


def skipped_polls(ends_ns: list[int], window: Window) -> int:
    """Counts the polls that one pack missed, through gaps or drift, at a rate of one poll a second."""
    ends_ns = [end for end in ends_ns if end < window.end_ns]
    before = max((end for end in ends_ns if end < window.start_ns), default=None)
    # If a pack has no poll before the window, its first poll is due within the window's first second.
    first = before or min([*ends_ns, window.start_ns + NS_PER_S])
    made = [end for end in ends_ns if end > first]
    last = max(made, default=first)
    overdue_at_the_end = max(0, round((window.end_ns - last) / NS_PER_S) - 1)
    return max(0, round((last - first) / NS_PER_S) - len(made)) + overdue_at_the_end


@dataclass(frozen=True)
class Delivery:
    """What became of the polls in a window, with each pack due once a second."""

    polls: int
    skipped: int
    # Polls whose reading never came on `state`.
    undelivered: int
    delays_ms: list[float]

    @classmethod
    def of(cls, requests: list[Request], states: list[Message], packs: int, window: Window) -> Self:
        ends = poll_ends(requests)
        made = [end for end in ends if end.finished_ns in window]
        arrivals = {message.poll: message.arrived_ns for message in reversed(states)}
        delays_ms = [
            (arrivals[end.device, end.stamp] - end.finished_ns) / NS_PER_MS
            for end in made
            if (end.device, end.stamp) in arrivals
        ]
        if not delays_ms:
            raise BenchError(f"none of {len(made)} polls reached the subscriber")
        ends_ns: dict[int, list[int]] = {device: [] for device in range(1, packs + 1)}
        for end in ends:
            ends_ns[end.device].append(end.finished_ns)
        skipped = sum(skipped_polls(times, window) for times in ends_ns.values())
        return cls(len(made), skipped, len(made) - len(delays_ms), delays_ms)
