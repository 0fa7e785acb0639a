"""A backlog of stored readings sent to mosquitto while the packs are being polled."""

import os
import shutil
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rig import usage
from rig.ports import free_port

from ..gateway import Gateway, tower_ports
from ..report import Figure, Table, at_least, at_most, none, percentile
from ..settings import Settings
from ..testbed import Testbed
from ..traffic import DRAIN_S, NS_PER_S, WARM_UP_S, Delivery, Message, Window, parse_messages, parse_requests

PACKS = 120
FILL_BAUD = 115_200
# Filling or replaying the outbox times out if it is slower than this.
MIN_READINGS_PER_S = 200
REFERENCE_S = 2
# Memory may grow by this much during a replay, which is far less than the backlog's size.
MAX_GROWTH_MIB = 4
# A live reading is on time if it arrives within a tenth of the poll interval.
MAX_DELAY_MS = 100


@dataclass(frozen=True)
class Trial:
    live: Delivery
    peak_mib: float


@dataclass(frozen=True)
class ReplayTrial(Trial):
    readings_per_s: float
    out_of_sequence: int


def fill_outbox(testbed: Testbed, readings: int) -> float:
    """Lets the gateway store readings in the testbed's `data` while no broker listens. Returns their MiB."""
    packs = testbed.packs(PACKS, baud=0)
    gateway = Gateway(testbed, free_port(), tower_ports(packs, interval_s=0, baud=FILL_BAUD))
    # The outbox also holds each pack's `online` event.
    gateway.process.wait_for(
        f"{readings:,} stored readings",
        lambda: gateway.scrape().total("cellbridge_outbox_messages") >= readings + PACKS,
        timeout=readings / MIN_READINGS_PER_S,
    )
    stored_mib = gateway.scrape().total("cellbridge_outbox_size_bytes") / 2**20
    gateway.process.stop()
    packs.process.stop()
    return stored_mib


def out_of_sequence(history: list[Message]) -> int:
    """Counts gaps, duplicates and reversals: each battery's stored readings must come as 1, 2, 3..."""
    last_seq: dict[str, int] = defaultdict(int)
    faults = 0
    for _, reading in history:
        faults += reading["seq"] != last_seq[reading["battery"]] + 1
        last_seq[reading["battery"]] = reading["seq"]
    return faults


def run_without_backlog() -> Trial:
    with Testbed() as testbed:
        packs, broker = testbed.packs(PACKS), testbed.broker()
        subscriber = testbed.subscriber(broker, "state")
        gateway = Gateway(testbed, broker, tower_ports(packs))
        time.sleep(WARM_UP_S)
        start_ns = time.monotonic_ns()
        time.sleep(REFERENCE_S)
        window = Window.since(start_ns)
        time.sleep(DRAIN_S)
        peak_mib = usage.peak_resident_mib(gateway.process)
        gateway.process.stop()
        states = parse_messages(subscriber.stop())
        return Trial(Delivery.of(parse_requests(packs.process.stop()), states, PACKS, window), peak_mib)


def run_with_backlog(filled: Path, readings: int) -> ReplayTrial:
    with Testbed() as testbed:
        shutil.copytree(filled, testbed.folder / "data")
        os.sync()  # Otherwise the gateway's first commit would wait for the copy to reach the disk.
        packs, mosquitto = testbed.packs(PACKS), testbed.mosquitto()
        broker = mosquitto.port
        # Two subscribers, so that the broker does not queue `state` behind `history`.
        subscriber = testbed.subscriber(broker, "state")
        history_subscriber = testbed.subscriber(broker, "history", readings)
        # The broker is paused until polling is steady. A restart would lose its subscribers.
        mosquitto.process.pause()
        gateway = Gateway(testbed, broker, tower_ports(packs))
        time.sleep(WARM_UP_S)
        mosquitto.process.resume()
        history_log = history_subscriber.finish(readings / MIN_READINGS_PER_S)[:readings]
        time.sleep(DRAIN_S)
        peak_mib = usage.peak_resident_mib(gateway.process)
        gateway.process.stop()

        history, states = parse_messages(history_log), parse_messages(subscriber.stop())
        window = Window(history[0].arrived_ns, history[-1].arrived_ns)
        return ReplayTrial(
            live=Delivery.of(parse_requests(packs.process.stop()), states, PACKS, window),
            peak_mib=peak_mib,
            readings_per_s=len(history) * NS_PER_S / (window.end_ns - window.start_ns),
            out_of_sequence=out_of_sequence(history),
        )


def run(settings: Settings) -> Table:
    readings = settings.stored_readings
    idle, replaying = [], []
    with Testbed() as testbed:
        stored_mib = fill_outbox(testbed, readings)
        for _ in range(settings.repeats):
            idle.append(run_without_backlog())
            replaying.append(run_with_backlog(testbed.folder / "data", readings))

    sides: list[Sequence[Trial]] = [idle, replaying]
    rate = Figure(trial.readings_per_s for trial in replaying)
    faults = sum(trial.out_of_sequence for trial in replaying)
    peaks = [Figure(trial.peak_mib for trial in side) for side in sides]
    growth = peaks[1].median - peaks[0].median
    p99 = [Figure(percentile(trial.live.delays_ms, 99) for trial in side) for side in sides]
    slowest = [max(max(trial.live.delays_ms) for trial in side) for side in sides]

    table = Table(
        f"Replaying {readings:,} stored readings, with {PACKS} packs live", ["no backlog", "replaying"]
    )
    table.add("outbox at the start, MiB", "", stored_mib)
    table.add("readings a second", "", rate, target=at_least(rate.median, 5000))
    table.add("readings out of sequence, all repeats", "", faults, target=none(faults))
    table.add("peak resident memory, MiB", *peaks, target=at_most(growth, MAX_GROWTH_MIB, " more"))
    table.add("live `state` delay, p99, ms", *p99, target=at_most(p99[1].median, MAX_DELAY_MS))
    table.add("live `state` delay, slowest, ms", *slowest)
    table.add_losses([[trial.live for trial in side] for side in sides])
    return table
