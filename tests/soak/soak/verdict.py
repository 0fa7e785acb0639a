"""Turns a finished run into figures and failures."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

from rig.sparkplug import Reading

from . import mirrors
from .compare import Comparer
from .decode import Fields
from .feed import unsafe_writes
from .ledger import Count, Ledger
from .record import Record, seconds
from .site import Line

MAX_GROWTH_KIB = 1024
# The queues and the caches of three database files fill during the first outages. A run that ends
# before that gets the room that they need.
WARM_UP_SECONDS, WARM_UP_GROWTH_KIB = 120, 6 * 1024


@dataclass
class Verdict:
    figures: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    max_state_age_seconds: dict[str, float] = field(default_factory=dict)
    memory: str = ""
    failures: list[str] = field(default_factory=list)

    def check_line(
        self, line: Line, record: Record, ledgers: dict[str, Ledger], counts: dict[str, Count]
    ) -> None:
        self.faults += record.faults
        for name, channel in line.batteries.items():
            if channel == line.dead_channel:
                if counts[name].readings:
                    self.failures.append(f"{name}: a dead channel gave readings")
                continue
            self.check_values(name, Comparer(line, channel, record.transfers), ledgers[name])
            self.check_delivery(name, ledgers[name], counts[name])
            age = ledgers[name].max_state_age_seconds
            self.max_state_age_seconds[line.role] = max(age, self.max_state_age_seconds.get(line.role, 0))
            if age > line.stale_after:
                self.failures.append(f"{name}: a state arrived {age:.1f} s old")

    def check_feed(self, record: Record, source: Ledger) -> None:
        """Only the writes up to the source's last delivered reading can be checked."""
        readings = source.readings.in_order()
        end = seconds(readings[-1]["time"]) if readings else 0
        writes = [write for write in record.transfers if write.time <= end]
        unsafe = list(unsafe_writes(writes, readings))
        self.figures["feed writes"] += len(writes)
        self.figures["unsafe"] += len(unsafe)
        self.failures += unsafe
        if not any(write.values[1] or write.values[2] for write in writes):
            self.failures.append("the PCS was never allowed anything")

    def check_values(self, name: str, comparer: Comparer, ledger: Ledger) -> None:
        for reading in ledger.readings.in_order():
            self.figures["readings compared"] += 1
            if problem := comparer.problem(reading):
                self.figures["wrong"] += 1
                self.failures.append(f"{name}: reading {reading['seq']} of {reading['time']}: {problem}")

    def check_delivery(self, name: str, ledger: Ledger, count: Count) -> None:
        if count.readings == 0:
            self.failures.append(f"{name}: it was never read")
        for kind, series, made in [
            ("readings", ledger.readings, count.readings),
            ("events", ledger.events, count.events),
        ]:
            self.figures["duplicates"] += series.duplicates
            if missing := series.missing(made):
                self.figures["lost"] += len(missing)
                self.failures.append(f"{name}: {len(missing)} {kind} are lost, from seq {missing[0]}")
            if series.conflicts:
                self.figures["wrong"] += len(series.conflicts)
                self.failures.append(f"{name}: two different {kind} have seq {series.conflicts[0]}")
        for old, new in ledger.unannounced_swaps(count.readings):
            self.failures.append(f"{name}: no event for the swap from {old} to {new}")
        self.figures["events"] += len(ledger.events.by_seq)
        self.figures["through history"] += ledger.from_history
        self.figures["swaps"] += len(ledger.swaps(count.readings))

    def check_sparkplug(self, name: str, ledger: Ledger, count: Count, heard: Sequence[Reading]) -> None:
        readings = ledger.readings.in_order()[: count.readings]
        problems = list(mirrors.sparkplug_problems(readings, heard))
        self.figures["through Sparkplug"] += len(readings) - len(problems)
        self.figures["historical"] += sum(each.is_historical for each in heard)
        self.failures += [f"{name}: {problem}" for problem in problems]

    def check_archive(
        self, name: str, ledger: Ledger, count: Count, points: Sequence[Fields], records: Sequence[Fields]
    ) -> None:
        """`count` is from before the archive was asked, and the ledger from after that."""
        readings = ledger.readings.in_order()
        problems = [
            *mirrors.trend_problems(readings[: count.readings], points, readings),
            *mirrors.record_problems(ledger.events.in_order()[: count.events], records),
        ]
        self.figures["records archived"] += len(records)
        self.failures += [f"{name}: {problem}" for problem in problems]

    def check_memory(self, samples: Sequence[tuple[int, int]]) -> None:
        """Checks that the heap does not grow after the first quarter of the run, which is warm-up.

        Total resident memory is only reported, because the kernel decides which code pages stay loaded.
        """
        tenth = max(len(samples) // 10, 1)
        (warm_rss, warm_heap), (end_rss, end_heap) = (
            [median(column) for column in zip(*stretch, strict=True)]
            for stretch in (samples[len(samples) // 4 :][:tenth], samples[-tenth:])
        )
        self.memory = (
            f"{warm_rss:.0f} KiB after warm-up, {end_rss:.0f} KiB at the end; "
            f"heap and stacks {warm_heap:.0f} and {end_heap:.0f} KiB"
        )
        is_warm = len(samples) // 4 >= WARM_UP_SECONDS
        if end_heap - warm_heap > (MAX_GROWTH_KIB if is_warm else WARM_UP_GROWTH_KIB):
            self.failures.append(f"memory grew by {end_heap - warm_heap:.0f} KiB")
