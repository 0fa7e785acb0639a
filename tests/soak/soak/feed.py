"""Checks the limits that were written to the PCS against the readings of its battery."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

from .decode import Fields
from .record import Transfer, seconds
from .site import MAX_SOC, MIN_SOC

MAX_AGE_SECONDS = 10
# A reading's time is the start of its poll. This is the time allowed for the poll to finish,
# and for a write to reach the PCS.
DELAY_SECONDS = 2.0


def allowed(reading: Fields) -> tuple[bool, bool]:
    """Whether the reading allows charging, and whether it allows discharging."""
    status, soc = reading.get("status"), reading["soc_percent"]
    return (
        status in ("normal", "no_discharge") and soc < MAX_SOC,
        status in ("normal", "no_charge") and soc > MIN_SOC,
    )


def unsafe_writes(writes: Sequence[Transfer], readings: Sequence[Fields]) -> Iterator[str]:
    times = [seconds(reading["time"]) for reading in readings]
    for write in writes:
        oldest = bisect_left(times, write.time - MAX_AGE_SECONDS - DELAY_SECONDS)
        certainly_known = bisect_right(times, write.time - DELAY_SECONDS) - 1
        candidates = readings[max(oldest, certainly_known) : bisect_right(times, write.time)]
        for direction, name in enumerate(["charge", "discharge"]):
            if write.values[1 + direction] and not any(allowed(it)[direction] for it in candidates):
                yield f"the PCS was allowed to {name} at {write.time:.3f}, and no reading allows that"
