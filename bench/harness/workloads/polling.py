"""Tower packs polled once a second: CPU, memory and delay, against the script and at several sizes."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from rig import usage
from rig.samples import TOTALS

from ..errors import BenchError
from ..gateway import ALL_OUTPUTS, Gateway, tower_ports
from ..report import Figure, Table, Target, at_most, percentile, times
from ..settings import Settings
from ..testbed import Testbed
from ..traffic import (
    DRAIN_S,
    NS_PER_MS,
    NS_PER_S,
    WARM_UP_S,
    Delivery,
    Window,
    parse_messages,
    parse_requests,
    sleep_until,
)

PACKS = 120
SIZES = (12, PACKS, 1200)
SCRAPE_INTERVAL_S = 15
TIMED_SCRAPES = 3


@dataclass(frozen=True)
class Trial:
    delivery: Delivery
    cpu_ms_per_poll: float
    resident_mib: float
    anonymous_mib: float
    peak_mib: float
    threads: int
    # The first pack's readings, by their stamps.
    readings: dict[int, dict[str, Any]]
    # Time in ms and size in KiB; empty for the script, which serves no metrics.
    scrapes: list[tuple[float, float]]


def run_trial(count: int, seconds: float, script: str = "", more_tables: str = "") -> Trial:
    """`script` is the form of the script that runs in place of the gateway."""
    with Testbed() as testbed:
        packs, broker = testbed.packs(count), testbed.broker()
        subscriber = testbed.subscriber(broker, "state")
        gateway = None if script else Gateway(testbed, broker, more_tables + tower_ports(packs))
        subject = gateway.process if gateway else testbed.script(broker, packs, 1, script)
        time.sleep(WARM_UP_S)

        start_ns, cpu_before_ns = time.monotonic_ns(), usage.cpu_ns(subject)
        end_ns = start_ns + round(seconds * NS_PER_S)
        if gateway:
            for due_ns in range(start_ns, end_ns, SCRAPE_INTERVAL_S * NS_PER_S):
                sleep_until(due_ns)
                gateway.scrape()
        sleep_until(end_ns)
        window, cpu_ns = Window.since(start_ns), usage.cpu_ns(subject) - cpu_before_ns
        time.sleep(DRAIN_S)

        resident_mib, anonymous_mib = usage.resident_mib(subject), usage.anonymous_mib(subject)
        peak_mib, threads = usage.peak_resident_mib(subject), usage.threads(subject)
        scrapes = [gateway.scrape() for _ in range(TIMED_SCRAPES)] if gateway else []
        subject.stop()
        states = parse_messages(subscriber.stop())
        delivery = Delivery.of(parse_requests(packs.process.stop()), states, count, window)
        return Trial(
            delivery=delivery,
            cpu_ms_per_poll=cpu_ns / NS_PER_MS / delivery.polls,
            resident_mib=resident_mib,
            anonymous_mib=anonymous_mib,
            peak_mib=peak_mib,
            threads=threads,
            readings={state.poll[1]: state.reading for state in states if state.poll[0] == 1},
            scrapes=[(scrape.milliseconds, len(scrape.body) / 1024) for scrape in scrapes],
        )


# The script does not work these out, which is less work for it.
DERIVED = {"findings", *TOTALS}


def require_same_json(gateway: Trial, script: Trial) -> None:
    """The comparison is only fair while the script makes the gateway's message from the same registers."""
    stamp = max(gateway.readings.keys() & script.readings.keys(), default=None)
    if stamp is None:
        raise BenchError("the gateway and the script published no poll in common")
    ours, theirs = gateway.readings[stamp], script.readings[stamp]
    differing = {key for key in ours.keys() & theirs.keys() if ours[key] != theirs[key]} - {"time", "seq"}
    if differing := differing | (ours.keys() ^ theirs.keys()) - DERIVED:
        details = "; ".join(f"{key}: {ours.get(key)} and {theirs.get(key)}" for key in sorted(differing))
        raise BenchError(f"peers/poller.py no longer publishes the gateway's JSON: {details}")


def deliveries(*columns: list[Trial]) -> list[list[Delivery]]:
    return [[trial.delivery for trial in trials] for trials in columns]


def compare_with_script(settings: Settings) -> Table:
    gateway, spread, together = [], [], []
    for _ in range(settings.repeats):
        gateway.append(run_trial(PACKS, settings.seconds))
        spread.append(run_trial(PACKS, settings.seconds, "spread"))
        together.append(run_trial(PACKS, settings.seconds, "together"))
        require_same_json(gateway[-1], spread[-1])
    cheaper = min(spread, together, key=lambda trials: Figure(it.cpu_ms_per_poll for it in trials).median)
    columns = ["cellbridge", "script, spread", "script, all at once", "ratio to the cheaper"]
    table = Table(f"{PACKS} Tower packs on {PACKS} ports, once a second", columns)

    def compare(measure: str, value: Callable[[Trial], float], limit: float | None = None) -> None:
        figures = [Figure(map(value, trials)) for trials in (gateway, spread, together)]
        ratio = figures[0] / Figure(map(value, cheaper))
        target = None if limit is None else at_most(ratio, limit, "×")
        table.add(measure, *figures, times(ratio), target=target)

    compare("CPU a poll, ms", lambda trial: trial.cpu_ms_per_poll, 0.5)
    compare("resident memory, MiB", lambda trial: trial.resident_mib, 0.4)
    compare("last byte to subscriber, p50, ms", lambda trial: percentile(trial.delivery.delays_ms, 50))
    compare("last byte to subscriber, p99, ms", lambda trial: percentile(trial.delivery.delays_ms, 99), 0.25)
    table.add_losses(deliveries(gateway, spread, together), checked=slice(1))
    return table


def scaling(settings: Settings) -> Table:
    rounds = [[run_trial(count, settings.seconds) for count in SIZES] for _ in range(settings.repeats)]
    sizes = [list(trials) for trials in zip(*rounds, strict=True)]
    table = Table("Growth, with one pack a port", [*(f"{count:,} packs" for count in SIZES), "steps"])

    def grow(measure: str, value: Callable[[Trial], float], limit: float | None = None) -> list[Figure]:
        figures = [Figure(map(value, trials)) for trials in sizes]
        steps = [larger / smaller for smaller, larger in pairwise(figures)]
        target = None if limit is None else at_most(max(steps), limit, "× a step")
        table.add(measure, *figures, ", ".join(map(times, steps)), target=target)
        return figures

    grow("CPU a poll, ms", lambda trial: trial.cpu_ms_per_poll, 1)
    smallest, *_ = grow("resident memory, MiB", lambda trial: trial.resident_mib, 10)
    table.add(f"resident memory at {SIZES[0]} packs, MiB", smallest, target=at_most(smallest.median, 8))
    trials = (run_trial(SIZES[0], settings.seconds, more_tables=ALL_OUTPUTS) for _ in range(settings.repeats))
    with_all = Figure(trial.resident_mib for trial in trials)
    table.add("the same with Sparkplug and the archive", with_all, target=at_most(with_all.median, 12))
    grow("resident heap and stacks, MiB", lambda trial: trial.anonymous_mib)
    grow("peak resident memory, MiB", lambda trial: trial.peak_mib)
    threads = [max(trial.threads for trial in trials) for trials in sizes]
    table.add("threads, most", *threads, target=Target("no growth", max(threads) == threads[0]))
    grow("last byte to subscriber, p99, ms", lambda trial: percentile(trial.delivery.delays_ms, 99))
    grow("`/metrics` time, ms", lambda trial: statistics.median(ms for ms, _ in trial.scrapes))
    grow("`/metrics` size, KiB", lambda trial: statistics.median(kib for _, kib in trial.scrapes))
    table.add_losses(deliveries(*sizes))
    return table
