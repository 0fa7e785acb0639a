"""Checks that Sparkplug and the archive hold the same readings as the JSON topics."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

from rig.sparkplug import Reading, differences

from .decode import Fields
from .record import seconds

TRENDED = ["voltage_v", "current_a", "soc_percent", "cell_voltage_min_v", "cell_temperature_max_c"]
RECORDED = ["start", "end", "ah", "kwh", "reason"]


def sparkplug_problems(readings: Sequence[Fields], history: Sequence[Reading]) -> Iterator[str]:
    """Each reading must equal what the host's history shows at its time."""
    times = [each.milliseconds for each in history]
    for reading in readings:
        end = bisect_right(times, round(seconds(reading["time"]) * 1000))
        if names := differences(history[end - 1].values if end else {}, reading):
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
