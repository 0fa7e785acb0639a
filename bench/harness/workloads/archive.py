"""The archive with a year of 12 packs: the time of its queries, and what it writes to the disk."""

import os
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from rig import usage
from rig.clock import FakeClock
from rig.config import battery, port, table
from rig.service import Service

from ..gateway import cycling_ports
from ..report import Figure, Table, at_most
from ..settings import Settings
from ..testbed import Testbed

PACKS = 12
SEEDS = range(1, PACKS + 1)
MINUTES_A_DAY = 24 * 60
MS_A_MINUTE = 60_000
# Each slot has a new pack every two hours, which gets one charge or discharge.
VISIT_MINUTES = 120
SERIALS = 2000
# The clock is set so that this time has the hourly work too, which makes the figure a little high.
WRITE_SECONDS = 33 * 60
ROUTES = {
    "trend, hour": "batteries/slot-1/trend?from=-1h&limit=300",
    "trend, day": "batteries/slot-1/trend?from=-1d&limit=300",
    "trend, week": "batteries/slot-1/trend?from=-7d&limit=300",
    "trend, year": "batteries/slot-1/trend?from=-365d&limit=300",
    "trend, week, CSV": "batteries/slot-1/trend?from=-7d&format=csv",
    "trend, year, CSV": "batteries/slot-1/trend?from=-365d&format=csv",
    "1,000 records": "batteries/slot-1/records",
    "a year's records, CSV": "batteries/slot-1/records?format=csv",
    "a record's curves": "records/100",
    f"all {SERIALS:,} packs": "packs",
    "one pack": "packs/PACK7",
}


def multiply_to_a_year(file: Path) -> None:
    """Fills each table with copies of the rows that the gateway itself has just written."""
    now = int(time.time()) // 60
    with closing(sqlite3.connect(file)) as archive, archive:
        [summary] = archive.execute("SELECT summary FROM recent ORDER BY length(summary) DESC").fetchone()
        text, points = archive.execute(
            "SELECT json, points FROM records JOIN curves ON record = id"
        ).fetchone()
        for tier, period, days in ("minutes", 1, 7), ("hours", 60, 365), ("days", MINUTES_A_DAY, 365):
            starts = range((now - days * MINUTES_A_DAY) // period * period, now - 60, period)
            ids = (slot << 32 | start for start in starts for slot in range(1, PACKS + 1))
            archive.executemany(f"REPLACE INTO {tier} VALUES (?, ?)", ((each, summary) for each in ids))
        starts = range(now - 365 * MINUTES_A_DAY, now - VISIT_MINUTES, VISIT_MINUTES)
        for number, (start, slot) in enumerate((it, slot) for it in starts for slot in range(1, PACKS + 1)):
            serial = f"PACK{number % SERIALS}"
            visit = (slot, serial, start * MS_A_MINUTE, (start + VISIT_MINUTES) * MS_A_MINUTE)
            archive.execute("INSERT INTO records VALUES (NULL, ?, ?, ?, ?, ?)", (*visit, text))
            archive.execute("INSERT INTO curves VALUES (last_insert_rowid(), ?)", (points,))
            archive.execute("INSERT INTO visits VALUES (NULL, ?, ?, ?, ?)", visit)
            archive.execute("REPLACE INTO packs VALUES (?, ?, last_insert_rowid(), 1)", visit[1:3])


def discharging_ports(testbed: Testbed) -> list[str]:
    paths = testbed.packs(PACKS).paths
    return [port(str(path), battery(path.name, "tower", current_scale=-1)) for path in paths]


def start_with_a_year(
    testbed: Testbed, ports: list[str], discharged_ah: float, environment: dict[str, str] | None = None
) -> Service:
    """The year's curves are copies of a discharge of that size."""

    def has_discharged() -> bool:
        return any(state.get("discharged_ah", 0) > discharged_ah for state in gateway.api("batteries"))

    tables = table("[gateway]", name="bench", data_dir="data"), table("[archive]", size="512MiB")
    gateway = Service(testbed, *tables, *ports, environment=environment)
    gateway.process.wait_for("a discharge", has_discharged)
    gateway.process.stop()
    file = testbed.folder / "data" / "archive-bench.sqlite"
    multiply_to_a_year(file)
    drop_from_cache(file)
    gateway.start()
    gateway.await_online(f"slot-{PACKS}")
    return gateway


def queries(settings: Settings) -> Table:
    results = Table(f"Queries on a year of {PACKS} packs", ["ms"])
    with Testbed() as testbed:
        gateway = start_with_a_year(testbed, cycling_ports(testbed, SEEDS), 0.1)

        def milliseconds(route: str) -> float:
            started = time.perf_counter()
            gateway.get(f"/api/v1/{route}")
            return (time.perf_counter() - started) * 1000

        for name, route in ROUTES.items():
            times = Figure(milliseconds(route) for _ in range(settings.repeats))
            results.add(name, times, target=at_most(max(times.values), 200))
        results.add("archive, MiB", gateway.metric("cellbridge_archive_size_bytes") / 2**20)
        results.add("peak resident memory, MiB", usage.peak_resident_mib(gateway.process))
    return results


def drop_from_cache(file: Path) -> None:
    """The kernel may cache a new file in large pieces, and counts a whole piece for each small write."""
    with file.open("rb") as opened:
        os.fsync(opened.fileno())
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def writes(_settings: Settings) -> Table:
    def written() -> list[int]:
        return [usage.proc_field(gateway.process, "io", "write_bytes") for gateway in gateways]

    with Testbed() as steady, Testbed() as cycling:
        # Both start at half past an hour.
        clock = FakeClock(steady, f"+{round(1800 - time.time()) % 3600}")
        gateways = [
            start_with_a_year(steady, discharging_ports(steady), 0.05, clock.environment),
            start_with_a_year(cycling, cycling_ports(cycling, SEEDS), 0.05, clock.environment),
        ]
        before = written()
        time.sleep(WRITE_SECONDS)
        after = written()
    results = Table(f"Writes of {PACKS} packs", ["MB a day"])
    names = ["all in one long discharge", "each with a record every two minutes"]
    for name, first, last in zip(names, before, after, strict=True):
        megabytes = (last - first) / 1e6 * 24 * 3600 / WRITE_SECONDS
        results.add(name, megabytes, target=at_most(megabytes, 100))
    return results
