"""Checks that Sparkplug and the archive hold the same readings as the JSON topics."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence

from rig.sparkplug import Reading, differences

from .decode import Fields
from .record import seconds

TRENDED = ["voltage_v", "current_a", "soc_percent", "cell_voltage_min_v", "cell_temperature_max_c"]
RECORDED = ["start", "end", "ah", "kwh", "reason"]


def sparkplug_problems(readings: Sequence[Fields], heard: Sequence[Reading]) -> Iterator[str]:
    """Only changes are sent, so a reading must equal a message of its own time, or the last one before."""
    heard = sorted(heard, key=lambda each: each.milliseconds)
    times = [each.milliseconds for each in heard]
    readings_at = Counter(reading["time"] for reading in readings)
    for reading in readings:
        time = round(seconds(reading["time"]) * 1000)
        first, end = bisect_left(times, time), bisect_right(times, time)
        # When a BMS's values expire, the reading without them has the time of the one before it.
        may_be_unchanged = end - first < readings_at[reading["time"]]
        candidates = heard[max(first - may_be_unchanged, 0) : end]
        names = min((differences(each.values, reading) for each in candidates), key=len, default=["all"])
        if names:
            yield f"reading {reading['seq']} of {reading['time']} differs in Sparkplug: {', '.join(names)}"


def trend_problems(
    earlier: Sequence[Fields], points: Sequence[Fields], later: Sequence[Fields]
) -> Iterator[str]:
    """A trend must span the readings that were made before it was asked for, and no value that never was."""
    for key in TRENDED:
        must, may = (
            [reading[key] for reading in readings if key in reading] for readings in (earlier, later)
        )
        for extreme in (min, max):
            kept = [point[key][extreme.__name__] for point in points if key in point]
            if (must and not kept) or (
                kept and (extreme(kept) != extreme(kept + must) or extreme(kept) not in may)
            ):
                yield f"the trend's {extreme.__name__} of {key} is {extreme(kept, default=None)}"


def record_problems(events: Sequence[Fields], records: Sequence[Fields]) -> Iterator[str]:
    kept = {tuple(record.get(key) for key in RECORDED) for record in records}
    for event in events:
        if event["type"] == "record" and tuple(event.get(key) for key in RECORDED) not in kept:
            yield f"the record of event {event['seq']} is not in the archive"
