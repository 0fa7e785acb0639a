"""Polling and the PCS slave, first without load and then with Modbus TCP saturated and /metrics scraped."""

import time
from dataclasses import dataclass

from rig.config import battery, port

from ..errors import BenchError
from ..gateway import Gateway, tower_ports
from ..report import Figure, Table, at_most, percentile
from ..settings import Settings
from ..testbed import Testbed
from ..traffic import DRAIN_S, NS_PER_MS, NS_PER_S, Delivery, Window, parse_messages, parse_requests
from .modbus_tcp import finish_load, start_load

PACKS = 120
CLIENTS = 16
SCRAPE_PAUSE_S = 0.1
# The PCS protocol's limit for an answer.
PCS_DEADLINE_MS = 500


@dataclass(frozen=True)
class Phase:
    delivery: Delivery
    pcs_delays_ms: list[float]


@dataclass(frozen=True)
class Trial:
    quiet: Phase
    loaded: Phase
    requests_per_s: float
    scrapes_per_s: float


def pcs_delays_ms(bms_log: list[str], window: Window) -> list[float]:
    writes = (map(int, line.split()) for line in bms_log)
    delays = [delay_ns / NS_PER_MS for written_ns, delay_ns in writes if written_ns in window]
    if not delays:
        raise BenchError("the BMS wrote nothing")
    return delays


def run_trial(seconds: float) -> Trial:
    with Testbed() as testbed:
        packs, broker = testbed.packs(PACKS), testbed.broker()
        subscriber = testbed.subscriber(broker, "state")
        pcs_path = testbed.folder / "pcs"
        bms = testbed.program("bms", pcs_path)
        pcs_port = port(str(pcs_path), battery("pcs", "pcs", channel=1), role="slave")
        gateway = Gateway(testbed, broker, tower_ports(packs) + pcs_port)
        gateway.await_all_online(PACKS + 1)

        start_ns = time.monotonic_ns()
        time.sleep(max(seconds / 2, 2))
        quiet = Window.since(start_ns)

        load, scrapes = start_load(testbed, gateway.modbus_port, CLIENTS, seconds), 0
        while load.is_running():
            gateway.scrape()
            scrapes += 1
            time.sleep(SCRAPE_PAUSE_S)
        loaded = Window.since(quiet.end_ns)
        time.sleep(DRAIN_S)

        bms_log = bms.stop()
        gateway.process.stop()
        states = [state for state in parse_messages(subscriber.stop()) if state.reading["profile"] == "tower"]
        requests = parse_requests(packs.process.stop())

        def phase(window: Window) -> Phase:
            return Phase(Delivery.of(requests, states, PACKS, window), pcs_delays_ms(bms_log, window))

        return Trial(
            quiet=phase(quiet),
            loaded=phase(loaded),
            requests_per_s=finish_load(load, seconds).requests_per_s,
            scrapes_per_s=scrapes * NS_PER_S / (loaded.end_ns - loaded.start_ns),
        )


def run(settings: Settings) -> Table:
    trials = [run_trial(max(settings.seconds / 3, 3)) for _ in range(settings.repeats)]
    sides = [[trial.quiet for trial in trials], [trial.loaded for trial in trials]]
    made = [sum(phase.delivery.polls for phase in side) for side in sides]
    state_p99 = [Figure(percentile(phase.delivery.delays_ms, 99) for phase in side) for side in sides]
    pcs_median = [Figure(percentile(phase.pcs_delays_ms, 50) for phase in side) for side in sides]
    pcs_worst = [max(max(phase.pcs_delays_ms) for phase in side) for side in sides]

    title = f"{PACKS} packs and a PCS slave, under {CLIENTS} Modbus TCP clients and a scraper"
    result = Table(title, ["quiet", "saturated"])
    result.add("Modbus TCP requests a second", "", Figure(trial.requests_per_s for trial in trials))
    result.add("scrapes a second", "", Figure(trial.scrapes_per_s for trial in trials))
    result.add("polls made, all repeats", *made)
    result.add_losses([[phase.delivery for phase in side] for side in sides])
    result.add("last byte to subscriber, p99, ms", *state_p99)
    result.add("PCS slave's answer, p50, ms", *pcs_median)
    result.add("PCS slave's answer, slowest, ms", *pcs_worst, target=at_most(max(pcs_worst), PCS_DEADLINE_MS))
    return result
