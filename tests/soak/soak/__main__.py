"""Runs a site under random line faults, broker cuts and reloads, and checks every published reading."""

import argparse
import itertools
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from rig.wait import poll
from rig.workshop import Workshop

from . import record
from .deployment import Deployment
from .ledger import Count
from .reloads import Edit
from .site import FED_BATTERY, LINES, PCS
from .uplink import Cut
from .verdict import Verdict

CATCH_UP_SECONDS = 120
MAX_FAILURES_SHOWN = 20
FIGURES = ["readings compared", "wrong", "lost", "through history", "duplicates", "events", "swaps"]
FIGURES += ["feed writes", "unsafe", "through Sparkplug", "historical", "records archived"]


def cut_schedule(rng: random.Random, duration: float) -> Iterator[Cut | None]:
    """Yields the uplink's state for each second. Cuts scale with the run, so a short one has each kind."""
    max_seconds = min(max(int(duration / 16), 3), 40)
    while True:
        for cut in rng.sample(list(Cut), len(Cut)):
            yield from itertools.repeat(None, rng.randint(2, max_seconds + 2))
            yield from itertools.repeat(cut, rng.randint(1, max_seconds))


def edit_schedule(rng: random.Random, duration: float) -> Iterator[Edit | None]:
    """Yields each second's edit of the config, if there is one."""
    max_seconds = min(max(int(duration / 10), 2), 20)
    while True:
        for edit in rng.sample(list(Edit), len(Edit)):
            yield from itertools.repeat(None, rng.randint(1, max_seconds))
            yield edit


def run_with_cuts(site: Deployment, duration: float, seed: int) -> tuple[Counter[str], list[tuple[int, int]]]:
    """Returns how often each cut was made, and one sample of the gateway's memory for each second."""
    cuts: Counter[str] = Counter()
    memory, end = [], time.monotonic() + duration
    schedules = cut_schedule(random.Random(seed), duration), edit_schedule(random.Random(seed + 1), duration)
    for cut, edit in zip(*schedules, strict=True):
        site.gateway.process.require_running()
        if cut and cut is not site.uplink.cut:
            cuts[cut.value] += 1
        site.set_cut(cut)
        if edit:
            site.editor.reload(site.gateway, edit)
        memory.append(site.memory_kib())
        time.sleep(1)
        if time.monotonic() >= end:
            break
    site.set_cut(None)
    return cuts, memory


def happens_in_time(condition: Callable[[], bool]) -> bool:
    return bool(poll(condition, CATCH_UP_SECONDS, max_pause=0.1))


def catch_up(site: Deployment) -> dict[str, Count]:
    """Reads the gateway's message counts, waits for that many messages to arrive, and returns the counts."""
    alive = [
        name for line in LINES for name, channel in line.batteries.items() if channel != line.dead_channel
    ]
    happens_in_time(lambda: all(count.readings for name, count in site.counts().items() if name in alive))
    counts = site.counts()

    def is_complete(name: str) -> bool:
        ledger, count = site.ledgers[name], counts[name]
        return not ledger.readings.missing(count.readings) and not ledger.events.missing(count.events)

    happens_in_time(lambda: all(map(is_complete, counts)))
    return counts


def soak(folder: Path, options: argparse.Namespace) -> tuple[Verdict, Counter[str], Counter[str]]:
    verdict = Verdict()
    with Workshop(folder, graceful=True) as workshop:
        site = Deployment(workshop, options.seed, options.fault_rate)
        cuts, memory = run_with_cuts(site, options.minutes * 60, options.seed)
        # A battery's stored Sparkplug readings wait until it is online.
        if not site.editor.is_in_force(Edit.VISITOR):
            site.editor.reload(site.gateway, Edit.VISITOR)
        earlier_counts = catch_up(site)
        archived = {name: site.archived(name) for name in site.ledgers}
        counts = catch_up(site)
        if not happens_in_time(lambda: not site.gateway.api("gateway")["sparkplug"]["outbox"]["messages"]):
            verdict.failures.append("the Sparkplug backlog is not sent")
        if not happens_in_time(lambda: site.status == "online"):
            verdict.failures.append("the status topic is not back online")
        if status := site.gateway.process.terminate():
            verdict.failures.append(f"the gateway ended with status {status}")
    for line in LINES:
        verdict.check_line(line, record.parse(site.record(line).read_text()), site.ledgers, counts)
    verdict.check_feed(record.parse(site.record(PCS).read_text()), site.ledgers[FED_BATTERY])
    verdict.failures += site.host.broken_rules
    for name, ledger in site.ledgers.items():
        verdict.check_sparkplug(name, ledger, earlier_counts[name], site.host.history(name))
        verdict.check_archive(name, ledger, earlier_counts[name], *archived[name])
    verdict.check_memory(memory)
    return verdict, cuts, Counter({edit.value: count for edit, count in site.editor.made.items()})


def format_counts(counts: Counter[str]) -> str:
    return f"{counts.total()}: " + ", ".join(f"{count} {kind}" for kind, count in sorted(counts.items()))


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/soak/run", description=__doc__)
    parser.add_argument("--minutes", type=float, default=20, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=1, help="decides batteries, faults and cuts")
    parser.add_argument(
        "--fault-rate", type=float, default=0.05, help="share of frames; default: %(default)s"
    )
    options = parser.parse_args()
    # Treat SIGTERM like Ctrl-C, so that the child processes are stopped too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    folder = Path(tempfile.mkdtemp(prefix="cellbridge-soak-"))
    verdict, cuts, reloads = soak(folder, options)
    ages = sorted(verdict.max_state_age_seconds.items())
    rows = {
        "run": f"{len(LINES) + 1} ports for {options.minutes:g} minutes, seed {options.seed}",
        **{name: str(verdict.figures[name]) for name in FIGURES},
        "oldest state": ", ".join(f"{age:.3f} s as {role}" for role, age in ages),
        "line faults": format_counts(verdict.faults),
        "broker cuts": format_counts(cuts),
        "reloads": format_counts(reloads),
        "resident memory": verdict.memory,
    }
    for name, value in rows.items():
        print(f"{name:<18} {value}")
    if not verdict.failures:
        shutil.rmtree(folder)
        return 0
    (folder / "failures.txt").write_text("\n".join(verdict.failures))
    print(f"\nFAILED, {len(verdict.failures)} times. The records and logs are in {folder}.")
    print(*verdict.failures[:MAX_FAILURES_SHOWN], sep="\n")
    return 1


if __name__ == "__main__":
    sys.exit(main())
