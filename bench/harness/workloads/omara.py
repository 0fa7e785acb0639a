"""OMARA modules read as fast as their rules allow."""

import math
import statistics
import time
from dataclasses import dataclass
from itertools import pairwise

from rig.config import battery, port

from ..errors import BenchError
from ..gateway import Gateway
from ..report import Figure, Table, Target, at_least, at_most, none
from ..settings import Settings
from ..testbed import Devices, Testbed
from ..traffic import NS_PER_MS, NS_PER_S, Request, by_device, parse_requests

# Blocks on each of the two channels. 64 fit in one request, and 65 is a module's maximum.
BLOCK_COUNTS = (64, 65)
MAX_BLOCKS_PER_REQUEST = 64
SPACING_MS = 500
FIRST_VOLTAGE = 0x0100
FIRST_SETTING = 0x1000
# Settings must be read rarely: in at most this share of the requests.
MAX_SETTINGS_PERCENT = 5
MIN_RUN_S = 20


@dataclass(frozen=True)
class Trial:
    requests_per_cycle: float
    cycle_s: float
    settings_percent: float
    min_spacing_ms: float
    refused: int


def min_requests(blocks: int) -> int:
    """Temperatures, voltages and alarms for each channel, then one read of the totals and currents."""
    return 2 * 3 * math.ceil(blocks / MAX_BLOCKS_PER_REQUEST) + 1


def ports(modules: Devices) -> str:
    def channels(name: str) -> list[str]:
        return [battery(f"{name}-{number}", "omara", channel=number, poll_interval="0s") for number in (1, 2)]

    return "".join(port(str(path), *channels(path.name)) for path in modules.paths)


def analyse(requests: list[Request]) -> Trial:
    """Measures one module's complete cycles. A cycle runs from one read of its first voltage to the next."""
    starts = [
        index for index, each in enumerate(requests) if each.address == FIRST_VOLTAGE and each.answered_ok
    ]
    if len(starts) < 2:
        raise BenchError(f"an OMARA module was asked for its voltages {len(starts)} times")
    cycling = requests[starts[0] : starts[-1]]
    settings_reads = sum(each.address >= FIRST_SETTING for each in cycling)
    cycles_ns = [requests[end].requested_ns - requests[start].requested_ns for start, end in pairwise(starts)]
    return Trial(
        requests_per_cycle=(len(cycling) - settings_reads) / len(cycles_ns),
        cycle_s=statistics.mean(cycles_ns) / NS_PER_S,
        settings_percent=100 * settings_reads / len(cycling),
        min_spacing_ms=min(b.requested_ns - a.requested_ns for a, b in pairwise(requests)) / NS_PER_MS,
        refused=sum(not each.answered_ok for each in cycling),
    )


def run(settings: Settings) -> Table:
    seconds = max(5 * settings.seconds, MIN_RUN_S)
    with Testbed() as testbed:
        # The lines are idle most of the time, so the repeats run at once, each on a port of its own.
        groups = [testbed.omara_modules(settings.repeats, blocks) for blocks in BLOCK_COUNTS]
        gateway = Gateway(testbed, testbed.broker(), "".join(map(ports, groups)))
        time.sleep(seconds)
        gateway.await_all_online(2 * settings.repeats * len(groups))
        gateway.process.stop()
        trials = [list(map(analyse, by_device(parse_requests(group.process.stop())))) for group in groups]

    result = Table(f"OMARA modules with two channels, over {seconds:g} s", ["cellbridge", "minimum"])
    for blocks, modules in zip(BLOCK_COUNTS, trials, strict=True):
        minimum = min_requests(blocks)
        requests = Figure(module.requests_per_cycle for module in modules)
        target = Target("the minimum", all(count == minimum for count in requests.values))
        result.add(f"2 × {blocks} blocks, measurement requests a cycle", requests, minimum, target=target)
        cycle = Figure(module.cycle_s for module in modules)
        result.add(
            f"2 × {blocks} blocks, mean cycle with settings reads, s", cycle, minimum * SPACING_MS / 1000
        )

    all_modules = [module for modules in trials for module in modules]
    share = max(module.settings_percent for module in all_modules)
    spacing = min(module.min_spacing_ms for module in all_modules)
    refused = sum(module.refused for module in all_modules)
    result.add(
        "settings reads, highest share of requests, %", share, target=at_most(share, MAX_SETTINGS_PERCENT)
    )
    result.add(
        "least time between requests, ms", f"{spacing:.1f}", SPACING_MS, target=at_least(spacing, SPACING_MS)
    )
    result.add("requests refused, all modules", refused, target=none(refused))
    return result
