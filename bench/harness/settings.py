"""Where things are, and how long to measure."""

import os
from dataclasses import dataclass
from pathlib import Path

BENCH = Path(__file__).resolve().parent.parent
TARGET = BENCH.parent / "target"
PROGRAMS = TARGET / "bench" / "bin"
# Not the system's temporary directory, which may be in memory: the outbox belongs on a disk.
SCRATCH = TARGET / "bench" / "scratch"
GATEWAY = Path(os.environ.get("CELLBRIDGE") or TARGET / "release" / "cellbridge").resolve()


@dataclass(frozen=True)
class Settings:
    repeats: int
    seconds: float
    stored_readings: int
    keeps_cpus_awake: bool = True


FULL = Settings(repeats=5, seconds=15, stored_readings=100_000)
QUICK = Settings(repeats=1, seconds=3, stored_readings=20_000)
